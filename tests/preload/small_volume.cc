// Preloaded into the server, to make a folder as small as a volume, which only root could mount.
// The files in $PGKEEL_TEST_VOLUME cannot grow past $PGKEEL_TEST_VOLUME_BYTES in all.
#include <dlfcn.h>
#include <sys/stat.h>
#include <sys/types.h>

#include <cerrno>
#include <cstdlib>
#include <filesystem>

namespace {

// Whether `file` may reach the size `end`.
bool Fits(int file, off_t end) {
  const char* folder = std::getenv("PGKEEL_TEST_VOLUME");       // NOLINT(concurrency-mt-unsafe)
  const char* limit = std::getenv("PGKEEL_TEST_VOLUME_BYTES");  // NOLINT(concurrency-mt-unsafe)
  struct stat growing{};
  if (folder == nullptr || limit == nullptr || fstat(file, &growing) != 0 || end <= growing.st_size)
    return true;
  off_t used = end - growing.st_size;
  bool on_volume = false;
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(folder, ignored)) {
    struct stat found{};
    if (stat(entry.path().c_str(), &found) != 0) continue;
    used += found.st_size;
    on_volume |= found.st_ino == growing.st_ino;
  }
  return !on_volume || used <= std::strtol(limit, nullptr, 10);
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
extern "C" ssize_t pwrite64(int file, const void* bytes, size_t size, off_t offset) {
  if (!Fits(file, offset + static_cast<off_t>(size))) {
    errno = ENOSPC;
    return -1;
  }
  const auto real = reinterpret_cast<decltype(&pwrite64)>(dlsym(RTLD_NEXT, "pwrite64"));
  return real(file, bytes, size, offset);
}

extern "C" int posix_fallocate(int file, off_t offset, off_t size) {
  if (!Fits(file, offset + size)) return ENOSPC;
  const auto real =
      reinterpret_cast<decltype(&posix_fallocate)>(dlsym(RTLD_NEXT, "posix_fallocate"));
  return real(file, offset, size);
}
// NOLINTEND(readability-identifier-naming,readability-inconsistent-declaration-parameter-name)
