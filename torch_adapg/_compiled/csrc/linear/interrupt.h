// Lets Python's signal handlers run during a long loop, so that Ctrl-C ends it.
#pragma once

#include <atomic>
#include <chrono>
#include <thread>

#include "../module.h"

namespace linear {

class Interrupt {
 public:
  // Each thread that calls into the loops has its own.
  static Interrupt& of_this_thread() {
    thread_local Interrupt own;
    return own;
  }

  // Workers may ask too, and must then return to the caller of `check`.
  bool is_pending() {
    if (!pending_ && std::this_thread::get_id() == owner_ && Clock::now() > due_) {
      nb::gil_scoped_acquire held;
      pending_ = PyErr_CheckSignals() != 0;
      due_ = Clock::now() + std::chrono::milliseconds(100);
    }
    return pending_;
  }

  // Throws what a handler has raised.
  void check() {
    if (!is_pending()) return;
    pending_ = false;
    nb::gil_scoped_acquire held;
    throw nb::python_error();
  }

 private:
  using Clock = std::chrono::steady_clock;
  const std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point due_;
  std::atomic<bool> pending_ = false;
};

inline void check_interrupt() { Interrupt::of_this_thread().check(); }

}  // namespace linear
