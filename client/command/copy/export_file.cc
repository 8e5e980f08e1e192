#include "client/command/copy/export_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <filesystem>
#include <random>
#include <system_error>

namespace pgkeel::command {
namespace {

// A name such as /dev/stdout stands for an open file, which must not be replaced.
bool IsStream(const std::string& path) {
  namespace fs = std::filesystem;
  std::error_code ignored;
  if (fs::exists(path, ignored) && !fs::is_regular_file(path, ignored)) return true;
  return (path.starts_with("/dev/") || path.starts_with("/proc/")) && fs::is_symlink(path, ignored);
}

}  // namespace

ExportFile::ExportFile(const std::string& path) : descriptor_(STDOUT_FILENO), owned_(path != "-") {
  if (!owned_) return;
  descriptor_ =
      IsStream(path) ? open(path.c_str(), O_WRONLY | O_APPEND | O_CLOEXEC) : OpenBeside(path);
  if (descriptor_ < 0) error_ = errno;
}

ExportFile::~ExportFile() {
  if (owned_ && descriptor_ >= 0) close(descriptor_);
  if (!partial_.empty()) unlink(partial_.c_str());
}

int ExportFile::OpenBeside(const std::string& path) {
  struct stat old = {};
  const bool replaces = stat(path.c_str(), &old) == 0;
  if (replaces && access(path.c_str(), W_OK) != 0) return -1;
  std::error_code error;
  final_ = std::filesystem::canonical(path, error);  // a link stays one
  if (error) final_ = path;
  const std::string partial = fmt::format("{}.partial-{:08x}", final_, std::random_device()());
  const int descriptor =
      open(partial.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, replaces ? 0600 : 0666);
  if (descriptor < 0) return -1;
  partial_ = partial;
  if (replaces) {
    // Where the old group cannot be kept, its rights must not pass to another.
    const bool same_group = fchown(descriptor, old.st_uid, old.st_gid) == 0 ||
                            fchown(descriptor, static_cast<uid_t>(-1), old.st_gid) == 0;
    fchmod(descriptor, old.st_mode & (same_group ? 0777 : 0707));
  }
  return descriptor;
}

void ExportFile::Keep() {
  if (partial_.empty()) return;
  if (fsync(descriptor_) != 0 || std::rename(partial_.c_str(), final_.c_str()) != 0) {
    error_ = errno;
    return;
  }
  partial_.clear();
}

}  // namespace pgkeel::command
