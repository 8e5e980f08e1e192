#include "server/postgres/row_decoder.h"

#include <string>
#include <utility>

#include "server/postgres/array_text.h"
#include "server/postgres/scalar_text.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMinElementBytes = 4;
// Text is at most this many times its Value: five characters for a byte in an escaped bytea[].
constexpr std::size_t kMaxTextRatio = 5;
constexpr std::size_t kMaxRepairedNameBytes = 1024;

bool DecodeValue(std::string_view text, const Decoding& decoding, std::size_t& elements_left,
                 v1::Value& out) {
  if (decoding.array) return DecodeArray(text, decoding, elements_left, out);
  DecodeScalar(text, decoding.scalar, out);
  return true;
}

std::string AsName(std::string_view name) {
  return IsUtf8(name) ? std::string(name) : ClipUtf8(name, kMaxRepairedNameBytes);
}

}  // namespace

std::size_t FieldSize(std::size_t size) {
  return 1 + google::protobuf::io::CodedOutputStream::VarintSize64(size) + size;
}

RowDecoder::RowDecoder(const Reply& reply, const TypeCatalog& types, v1::Result& result) {
  for (int i = 0; i < reply.columns(); ++i) {
    const TypeOid oid = reply.ColumnType(i);
    v1::Column& column = *result.add_columns();
    column.set_name(AsName(reply.ColumnName(i)));
    column.set_type_oid(oid);
    column.set_type_name(AsName(types.NameOf(oid)));
    columns_.push_back(types.DecodingOf(oid));
  }
}

std::optional<std::size_t> RowDecoder::Decode(const Reply& reply, std::size_t max_bytes,
                                              v1::Row& row) const {
  // These two give up on a hopeless row before it is copied. The exact size decides the rest.
  std::size_t text_bytes = 0;
  std::size_t elements_left = max_bytes / kMinElementBytes;
  row.mutable_values()->Reserve(static_cast<int>(columns_.size()));
  for (const Decoding& column : columns_) {
    const auto text = reply.Cell(row.values_size());
    v1::Value& value = *row.add_values();
    if (!text) {
      value.set_null_value(google::protobuf::NULL_VALUE);
      continue;
    }
    text_bytes += text->size();
    if (text_bytes / kMaxTextRatio > max_bytes) return std::nullopt;
    if (!DecodeValue(*text, column, elements_left, value)) return std::nullopt;
  }
  const std::size_t size = FieldSize(row.ByteSizeLong());
  return size <= max_bytes ? std::optional(size) : std::nullopt;
}

bool Redecode(const TypeCatalog& types, std::size_t max_bytes, v1::Result& result) {
  std::size_t elements_left = max_bytes / kMinElementBytes;
  for (int i = 0; i < result.columns_size(); ++i) {
    v1::Column& column = *result.mutable_columns(i);
    if (!column.type_name().empty()) continue;
    column.set_type_name(AsName(types.NameOf(column.type_oid())));
    const Decoding decoding = types.DecodingOf(column.type_oid());
    for (v1::Row& row : *result.mutable_rows()) {
      v1::Value& value = *row.mutable_values(i);
      if (!value.has_text_value()) continue;
      const std::string text = std::move(*value.mutable_text_value());
      if (!DecodeValue(text, decoding, elements_left, value)) return false;
    }
  }
  return true;
}

}  // namespace pgkeel
