// Each file binds its own loops. loops.pyi describes them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/vector.h>

namespace nb = nanobind;
using namespace nb::literals;

void bind_proximal_gradient(nb::module_& module);
void bind_minibatch(nb::module_& module);
void bind_quasi_newton(nb::module_& module);
void bind_sequences(nb::module_& module);
void bind_sorted(nb::module_& module);
void bind_differences(nb::module_& module);
void bind_linear_fit(nb::module_& module);
void bind_sparse_times(nb::module_& module);
