#include "server/postgres/libpq/error_lookout.h"

#include <algorithm>
#include <utility>

namespace pgkeel {

void ErrorLookout::Follow(std::string_view bytes) {
  while (!bytes.empty() && !saw_error_) {
    if (body_left_ > 0) {
      const std::size_t skipped = std::min(body_left_, bytes.size());
      body_left_ -= skipped;
      bytes.remove_prefix(skipped);
      continue;
    }
    if (header_bytes_ == 0) {
      saw_error_ = bytes.front() == 'E';
    } else {
      length_ = length_ << 8 | static_cast<unsigned char>(bytes.front());
    }
    bytes.remove_prefix(1);
    if (++header_bytes_ < 5) continue;
    header_bytes_ = 0;
    body_left_ = std::max(std::exchange(length_, 0), 4U) - 4;
  }
}

}  // namespace pgkeel
