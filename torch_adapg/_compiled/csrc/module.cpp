#include "module.h"

#include <string>

#include "tensor.h"
#include "threads.h"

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

  bind_proximal_gradient(module);
  bind_minibatch(module);
  bind_quasi_newton(module);
  bind_sequences(module);
  bind_sorted(module);
  bind_differences(module);
  bind_linear_fit(module);
  bind_sparse_times(module);
}
