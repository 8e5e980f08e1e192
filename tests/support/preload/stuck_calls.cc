// Preloaded into the server, to make calls of the C library hang.
#include <dlfcn.h>
#include <sys/stat.h>

#include <chrono>
#include <cstdlib>
#include <cstring>
#include <thread>

namespace {

void Doze() { std::this_thread::sleep_for(std::chrono::milliseconds(5)); }

int SyncWhenAllowed(const char* function, int file) {
  const char* gate = std::getenv("PGKEEL_TEST_STUCK_DISK");  // NOLINT(concurrency-mt-unsafe)
  struct stat found{};
  const bool is_folder = fstat(file, &found) == 0 && S_ISDIR(found.st_mode);
  while (gate != nullptr && !is_folder && stat(gate, &found) == 0) Doze();
  return reinterpret_cast<int (*)(int)>(dlsym(RTLD_NEXT, function))(file);
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
extern "C" int getaddrinfo(const char* name, const char* service, const void* hints, void* found) {
  while (name != nullptr && std::strcmp(name, "stuck.invalid") == 0) Doze();
  const auto real = reinterpret_cast<decltype(&getaddrinfo)>(dlsym(RTLD_NEXT, "getaddrinfo"));
  return real(name, service, hints, found);
}

extern "C" int fsync(int file) { return SyncWhenAllowed("fsync", file); }
extern "C" int fdatasync(int file) { return SyncWhenAllowed("fdatasync", file); }
// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
