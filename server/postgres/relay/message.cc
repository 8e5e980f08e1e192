#include "server/postgres/relay/message.h"

#include <utility>

namespace pgkeel {
namespace {

constexpr std::uint32_t kNullLength = UINT32_MAX;

}  // namespace

std::string_view TakeWholeMessage(std::string_view& input) {
  const std::size_t size = input.size() < kMessageHeadBytes ? 0 : MessageSize(input);
  if (size < kMessageHeadBytes || size > input.size()) return "";
  return std::exchange(input, input.substr(size)).substr(0, size);
}

bool IsWholeOpening(std::string_view bytes) {
  if (bytes.size() < 8 || ReadInt32(bytes) != bytes.size()) return false;
  const std::uint32_t code = ReadInt32(bytes.substr(4));
  return code >> 8 == kProtocol3 >> 8 || code == kTlsOpening || code == kGssOpening;
}

Outgoing& Outgoing::Byte(char byte) {
  bytes_ += byte;
  return *this;
}

Outgoing& Outgoing::Int16(std::size_t number) {
  return Byte(static_cast<char>(number >> 8)).Byte(static_cast<char>(number));
}

Outgoing& Outgoing::Int32(std::size_t number) { return Int16(number >> 16).Int16(number); }

Outgoing& Outgoing::Bytes(std::string_view bytes) {
  bytes_ += bytes;
  return *this;
}

Outgoing& Outgoing::Value(const std::optional<std::string>& value) {
  return value ? Int32(value->size()).Bytes(*value) : Int32(kNullLength);
}

std::string Outgoing::Finish() {
  const std::size_t length = bytes_.size() - 1;
  for (int i = 0; i < 4; ++i) bytes_[1 + i] = static_cast<char>(length >> (24 - 8 * i));
  return std::move(bytes_);
}

std::string_view BodyReader::Bytes(std::size_t count) {
  ok_ = ok_ && count <= rest_.size();
  const std::string_view bytes = rest_.substr(0, ok_ ? count : 0);
  rest_.remove_prefix(ok_ ? count : rest_.size());
  return bytes;
}

char BodyReader::Byte() {
  const std::string_view byte = Bytes(1);
  return byte.empty() ? '\0' : byte.front();
}

std::size_t BodyReader::Int16() {
  const std::size_t high = static_cast<unsigned char>(Byte());
  return high << 8 | static_cast<unsigned char>(Byte());
}

std::uint32_t BodyReader::Int32() {
  const std::string_view bytes = Bytes(4);
  return bytes.empty() ? 0 : ReadInt32(bytes);
}

std::string_view BodyReader::Text() {
  const std::string_view text = Bytes(rest_.find('\0'));
  Byte();
  return text;
}

std::string_view BodyReader::Value() {
  const std::uint32_t length = Int32();
  return Bytes(length == kNullLength ? 0 : length);
}

std::string_view ErrorField(std::string_view body, char code) {
  BodyReader fields(body);
  for (char next = fields.Byte(); next != '\0'; next = fields.Byte()) {
    const std::string_view value = fields.Text();
    if (next == code) return value;
  }
  return "";
}

}  // namespace pgkeel
