// nanobind ships as source. Included from a system path, it is spared our warning flags.
#include <nb_combined.cpp>
