// One translation unit, since nearly all of the time goes into parsing libtorch's headers.
#include "census.cpp"
#include "function.cpp"
#include "memory.cpp"
#include "meta.cpp"
#include "modes.cpp"
#include "stream.cpp"
#include "tensor.cpp"
#include "threads.cpp"

// Last, since it brings in the macros of windows.h.
#include "installation.cpp"
