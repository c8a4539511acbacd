"""The parts from which more than one method is built."""
