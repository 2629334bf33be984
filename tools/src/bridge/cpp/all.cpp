// One translation unit, since nearly all of the time goes into parsing libtorch's headers.
#include "trace.cpp"

// This uses what trace.cpp defines.
#include "graph.cpp"
#include "group.cpp"
