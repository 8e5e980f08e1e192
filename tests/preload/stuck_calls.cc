// Preloaded into the server, to make calls of the C library hang. With $PGKEEL_TEST_CRASH_AT set to
// N, it also kills the server just before the main thread's Nth sync or change to a folder.
#include <dlfcn.h>
#include <sys/stat.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <thread>

namespace {

void Doze() { std::this_thread::sleep_for(std::chrono::milliseconds(5)); }

// Calls the C library's own `function`, unless this is the step to crash at.
template <typename... Arguments>
int Step(const char* function, Arguments... arguments) {
  static int steps = 0;
  const char* last = std::getenv("PGKEEL_TEST_CRASH_AT");  // NOLINT(concurrency-mt-unsafe)
  if (last != nullptr && gettid() == getpid() && ++steps == std::strtol(last, nullptr, 10)) {
    static_cast<void>(std::raise(SIGKILL));
  }
  return reinterpret_cast<int (*)(Arguments...)>(dlsym(RTLD_NEXT, function))(arguments...);
}

int SyncWhenAllowed(const char* function, int file) {
  const char* gate = std::getenv("PGKEEL_TEST_STUCK_DISK");  // NOLINT(concurrency-mt-unsafe)
  struct stat found{};
  const bool is_folder = fstat(file, &found) == 0 && S_ISDIR(found.st_mode);
  while (gate != nullptr && !is_folder && stat(gate, &found) == 0) Doze();
  return Step(function, file);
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
extern "C" int mkdir(const char* path, mode_t mode) noexcept { return Step("mkdir", path, mode); }
extern "C" int link(const char* from, const char* to) noexcept { return Step("link", from, to); }
extern "C" int rename(const char* from, const char* to) noexcept {
  return Step("rename", from, to);
}
extern "C" int remove(const char* path) noexcept { return Step("remove", path); }
extern "C" int unlink(const char* path) noexcept { return Step("unlink", path); }
// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
