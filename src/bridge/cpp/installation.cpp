// The libtorch that is loaded, and its CUDA part.
#include <ATen/Parallel.h>
#include <c10/core/GradMode.h>
#include <torch/version.h>

#ifdef __linux__
#include <dlfcn.h>
#endif

namespace {

// The linker drops libtorch_cuda because no symbol of it is used, and libtorch looks for CUDA only
// once. So it is loaded before `main`, from beside libtorch_cpu. A failure leaves the CPU usable.
struct Libraries {
  std::string folder, cuda_error = "this platform has no libtorch_cuda.so";

  Libraries() {
#ifdef __linux__
    // These two symbols also keep the stand-in libraries of build.rs linked.
    c10::GradMode::is_enabled();
    Dl_info info;
    if (!dladdr(reinterpret_cast<void*>(&at::get_num_threads), &info)) return;
    const std::string file = info.dli_fname;
    folder = file.substr(0, file.rfind('/'));
    // Python has loaded it already, and keeps its symbols from other modules.
    const std::string cuda = folder + "/libtorch_cuda.so";
    const bool loaded = dlopen(cuda.c_str(), RTLD_LAZY | RTLD_NOLOAD) || dlopen(cuda.c_str(), RTLD_LAZY | RTLD_GLOBAL);
    cuda_error = loaded ? "" : dlerror();
#endif
  }
};
const Libraries libraries;

}  // namespace

extern "C" {

const char* tgf_version() { return TORCH_VERSION; }
const char* tgf_folder() { return libraries.folder.c_str(); }
const char* tgf_cuda_error() { return libraries.cuda_error.c_str(); }
}
