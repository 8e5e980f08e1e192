#include "text/file_bytes.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <system_error>

namespace pgkeel {
namespace {

absl::Status LastError() {
  return absl::FailedPreconditionError(std::generic_category().message(errno));
}

}  // namespace

absl::StatusOr<std::string> ReadUpTo(int descriptor, std::size_t count) {
  std::string bytes;
  std::array<char, 65536> block{};
  while (bytes.size() < count) {
    const ssize_t size =
        read(descriptor, block.data(), std::min(block.size(), count - bytes.size()));
    if (size == 0) break;
    if (size > 0) {
      bytes.append(block.data(), size);
    } else if (errno != EINTR) {
      return LastError();
    }
  }
  return bytes;
}

absl::StatusOr<std::string> ReadUpTo(const std::string& path, std::size_t count) {
  const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return LastError();
  absl::StatusOr<std::string> bytes = ReadUpTo(descriptor, count);
  close(descriptor);
  return bytes;
}

}  // namespace pgkeel
