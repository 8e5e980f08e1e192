#include "server/postgres/row_encoder.h"

#include <cstring>

#include "text/number.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

using google::protobuf::io::CodedOutputStream;

// More than two tags and two lengths take.
constexpr std::size_t kFramingBytes = 24;

std::uint8_t* WriteNumber(int field, std::uint64_t number, std::uint8_t* at) {
  *at = static_cast<std::uint8_t>(field << 3);
  return CodedOutputStream::WriteVarint64ToArray(number, at + 1);
}

std::uint8_t* WriteLength(int field, std::size_t length, std::uint8_t* at) {
  *at = static_cast<std::uint8_t>(field << 3 | 2);
  return CodedOutputStream::WriteVarint64ToArray(length, at + 1);
}

}  // namespace

inline std::uint8_t* RowEncoder::Extend(std::size_t size) {
  if (used_ + size + kFramingBytes > buffer_.size()) buffer_.resize(used_ + size + kFramingBytes);
  return &buffer_[used_];
}

// Adds the commonest kinds of cell without making a Value. False for the rest.
inline bool RowEncoder::AddPlain(std::string_view text, const Decoding& decoding) {
  if (decoding.array) return false;
  if (decoding.scalar == Decoding::Scalar::kText && IsUtf8(text)) {
    std::uint8_t* at = Extend(text.size());
    at = WriteLength(v1::Row::kValuesFieldNumber, FieldSize(text.size()), at);
    at = WriteLength(v1::Value::kTextValueFieldNumber, text.size(), at);
    std::memcpy(at, text.data(), text.size());
    EndAt(at + text.size());
    return true;
  }
  if (decoding.scalar != Decoding::Scalar::kInt) return false;
  const auto integer = ParseNumber<std::int64_t>(text);
  if (!integer.has_value()) return false;
  const std::uint64_t zigzag = (static_cast<std::uint64_t>(*integer) << 1) ^ (*integer >> 63);
  std::uint8_t* at = Extend(0);
  at = WriteLength(v1::Row::kValuesFieldNumber, 1 + CodedOutputStream::VarintSize64(zigzag), at);
  EndAt(WriteNumber(v1::Value::kIntValueFieldNumber, zigzag, at));
  return true;
}

std::optional<std::string_view> RowEncoder::Encode(const Reply& reply, std::size_t max_bytes) {
  used_ = kFramingBytes;  // the row's own goes in front, once its length is known
  Extend(0);
  RowRoom room(max_bytes);
  int index = 0;
  for (const Decoding& column : decoder_.columns()) {
    const auto text = reply.Cell(index++);
    if (!room.Admits(text)) return std::nullopt;
    if (text && AddPlain(*text, column)) continue;
    v1::Value value;
    if (!room.Decode(text, column, value)) return std::nullopt;
    const std::size_t size = value.ByteSizeLong();
    EndAt(value.SerializeWithCachedSizesToArray(
        WriteLength(v1::Row::kValuesFieldNumber, size, Extend(size))));
  }
  const std::size_t length = used_ - kFramingBytes;
  const std::size_t size = FieldSize(length);
  if (size > max_bytes) return std::nullopt;
  WriteLength(v1::Result::kRowsFieldNumber, length, &buffer_[used_ - size]);
  return std::string_view(reinterpret_cast<const char*>(&buffer_[used_ - size]), size);
}

}  // namespace pgkeel
