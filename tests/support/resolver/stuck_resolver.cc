// Preloaded into the server: a lookup of "stuck.invalid" never returns, and reaches no name server.
#include <dlfcn.h>
#include <unistd.h>

#include <cstring>

// NOLINTNEXTLINE(readability-identifier-naming): the C library's name
extern "C" int getaddrinfo(const char* name, const char* service, const void* hints, void* found) {
  while (name != nullptr && std::strcmp(name, "stuck.invalid") == 0) pause();
  const auto real = reinterpret_cast<decltype(&getaddrinfo)>(dlsym(RTLD_NEXT, "getaddrinfo"));
  return real(name, service, hints, found);
}
