#include "tests/support/wire_splitter.h"

#include <algorithm>
#include <cstdint>

namespace pgkeel::test {
namespace {

std::uint32_t BigEndian32(std::string_view bytes) {
  std::uint32_t value = 0;
  for (const char byte : bytes.substr(0, 4))
    value = (value << 8) | static_cast<unsigned char>(byte);
  return value;
}

char OpeningType(std::string_view payload) {
  switch (BigEndian32(payload)) {
    case 80877102:
      return kCancelRequest;
    case 80877103:  // TLS
    case 80877104:  // GSSAPI
      return kEncryptionRequest;
    default:
      return kStartupMessage;
  }
}

}  // namespace

void WireSplitter::Feed(std::string_view bytes) {
  buffer_.erase(0, taken_).append(bytes);
  taken_ = 0;
}

std::string_view WireSplitter::Take(std::size_t size) {
  const std::string_view bytes = std::string_view(buffer_).substr(taken_, size);
  taken_ += bytes.size();
  return bytes;
}

std::string_view WireSplitter::TakeRest() { return Take(buffer_.size()); }

std::optional<WirePiece> WireSplitter::Next() {
  const std::string_view rest = std::string_view(buffer_).substr(taken_);
  if (rest.empty()) return std::nullopt;
  if (bare_byte_) {
    bare_byte_ = false;
    return WirePiece{.bytes = Take(1), .type = kEncryptionRequest, .first = true, .last = true};
  }
  if (remaining_ > 0) {
    const std::string_view bytes = Take(remaining_);
    remaining_ -= bytes.size();
    return WirePiece{.bytes = bytes, .type = type_, .first = false, .last = remaining_ == 0};
  }

  const std::size_t header = opening_ ? 4 : 5;
  if (rest.size() < header) return std::nullopt;
  const std::size_t size = std::max(BigEndian32(rest.substr(header - 4)), 4U) - 4;
  const std::size_t head = std::min(size, kHeadBytes);
  if (rest.size() < header + head) return std::nullopt;

  const std::string_view payload = rest.substr(header, head);
  type_ = opening_ ? OpeningType(payload) : rest.front();
  opening_ = opening_ && type_ == kEncryptionRequest;
  remaining_ = size - head;
  return WirePiece{.bytes = Take(header + head),
                   .payload = payload,
                   .type = type_,
                   .first = true,
                   .last = remaining_ == 0};
}

}  // namespace pgkeel::test
