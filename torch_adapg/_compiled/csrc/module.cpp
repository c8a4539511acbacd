#include "module.h"

#include <string>

#include "tensor.h"
#include "threads.h"

#ifdef __linux__
#include <dlfcn.h>
#endif

namespace {

#if defined(__clang__)
constexpr char COMPILER[] = "Clang " __clang_version__;
#elif defined(__GNUC__)
constexpr char COMPILER[] = "GCC " __VERSION__;
#elif defined(_MSC_VER)
constexpr char COMPILER[] = "MSVC " NB_TOSTRING(_MSC_VER);
#else
constexpr char COMPILER[] = "an unknown compiler";
#endif

// On Linux, torch makes its runtime's symbols global. LLVM's and Intel's export GCC's names too.
OpenMP find_openmp() {
#ifdef __linux__
  const auto find = [](auto& function, const char* name) {
    function = reinterpret_cast<std::decay_t<decltype(function)>>(dlsym(RTLD_DEFAULT, name));
    return function != nullptr;
  };
  OpenMP found{};
  if (find(found.parallel, "GOMP_parallel") && find(found.thread_number, "omp_get_thread_num") &&
      find(found.thread_count, "omp_get_num_threads"))
    return found;
#endif
  return {};
}

}  // namespace

NB_MODULE(loops, module) {
  nb::module_ torch = nb::module_::import_("torch");
  // These references are never dropped, since the interpreter may be gone by then.
  auto held = [](nb::object function) { return function.release(); };
  from_torch.to_dlpack = held(nb::module_::import_("torch.utils.dlpack").attr("to_dlpack"));
  from_torch.increment_version =
      held(torch.attr("autograd").attr("graph").attr("increment_version"));
  from_torch.get_num_threads = held(torch.attr("get_num_threads"));

  // torch has asked the processor, and has applied ATEN_CPU_CAPABILITY.
  nb::str capability(torch.attr("backends").attr("cpu").attr("get_cpu_capability")());
  const std::string name = capability.c_str();
  instructions = name == "AVX512" ? Instructions::avx512
                 : name == "AVX2" ? Instructions::avx2
                                  : Instructions::baseline;
  openmp = find_openmp();

  const bool is_chosen = CHOOSES_INSTRUCTIONS && instructions != Instructions::baseline;
  module.attr("instructions") = is_chosen ? name.c_str() : "baseline";
  module.attr("compiler") = +COMPILER;
  module.attr("shares_threads") = openmp.parallel != nullptr;

  bind_proximal_gradient(module);
  bind_minibatch(module);
  bind_quasi_newton(module);
  bind_sequences(module);
  bind_sorted(module);
  bind_differences(module);
  bind_linear_fit(module);
  bind_sparse_times(module);
}
