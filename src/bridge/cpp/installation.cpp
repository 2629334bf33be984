// The libtorch that is loaded, and its CUDA part.
#include <ATen/Parallel.h>
#include <c10/core/GradMode.h>
#include <torch/version.h>

#ifdef _WIN32
#include <c10/util/win32-headers.h>

#include <filesystem>
#else
#include <dlfcn.h>
#endif

namespace {

// The linker drops libtorch_cuda because no symbol of it is used, and libtorch looks for CUDA only
// once. So it is loaded before `main`, from beside libtorch_cpu. A failure leaves the CPU usable.
struct Libraries {
  std::string folder, cuda_error = "its folder was not found";

  Libraries() {
#ifdef _WIN32
    wchar_t file[32768] = {};
    const HMODULE cpu = GetModuleHandleW(L"torch_cpu.dll");
    if (!cpu || !GetModuleFileNameW(cpu, file, 32768)) return;
    const auto parent = std::filesystem::path(file).parent_path();
    const auto text = parent.u8string();
    folder.assign(text.begin(), text.end());
    // The flag makes Windows look in that folder for CUDA's own libraries too.
    const bool loaded = LoadLibraryExW((parent / L"torch_cuda.dll").c_str(), nullptr, LOAD_WITH_ALTERED_SEARCH_PATH);
    const DWORD error = GetLastError();
    cuda_error = loaded ? "" : "torch_cuda.dll does not load: Windows error " + std::to_string(error);
#else
    // These two symbols also keep the stand-in libraries of build.rs linked.
    c10::GradMode::is_enabled();
    Dl_info info;
    if (!dladdr(reinterpret_cast<void*>(&at::get_num_threads), &info)) return;
    const std::string file = info.dli_fname;
    folder = file.substr(0, file.rfind('/'));
    // A program that has loaded it already may want to keep its symbols from other libraries.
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
