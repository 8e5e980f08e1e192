// Gives freed memory back to the system every few seconds. By itself, the C library keeps all that
// lies below a block in use, so one burst would set the process's size for good.
#ifndef PGKEEL_SERVER_RUNTIME_HEAP_TRIMMER_H_
#define PGKEEL_SERVER_RUNTIME_HEAP_TRIMMER_H_

#include <thread>

namespace pgkeel {

// It runs until the thread is destroyed.
[[nodiscard]] std::jthread StartHeapTrimmer();

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RUNTIME_HEAP_TRIMMER_H_
