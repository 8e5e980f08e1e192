#include "server/postgres/row_decoder.h"

#include <string>
#include <utility>

#include "server/values/packed.h"
#include "text/utf8.h"
#include "text/value_decoding.h"

namespace pgkeel {
namespace {

constexpr std::size_t kMinElementBytes = 4;
// Text is at most this many times its Value: five characters for a byte in an escaped bytea[].
constexpr std::size_t kMaxTextRatio = 5;
constexpr std::size_t kMaxRepairedNameBytes = 1024;

std::string AsName(std::string_view name) {
  return IsUtf8(name) ? std::string(name) : ClipUtf8(name, kMaxRepairedNameBytes);
}

}  // namespace

std::size_t FieldSize(std::size_t size) {
  return 1 + google::protobuf::io::CodedOutputStream::VarintSize64(size) + size;
}

RowRoom::RowRoom(std::size_t max_bytes)
    : text_left_(max_bytes * kMaxTextRatio), elements_left_(max_bytes / kMinElementBytes) {}

bool RowRoom::Admits(std::optional<std::string_view> text) {
  const std::size_t size = text ? text->size() : 0;
  if (size > text_left_) return false;
  text_left_ -= size;
  return true;
}

bool RowRoom::Decode(std::optional<std::string_view> text, const Decoding& decoding,
                     v1::Value& out) {
  if (!text) {
    out.set_null_value(google::protobuf::NULL_VALUE);
  } else if (decoding.array) {
    return DecodeArray(*text, decoding, elements_left_, out);
  } else {
    DecodeScalar(*text, decoding.scalar, out);
  }
  return true;
}

RowDecoder::RowDecoder(const Reply& reply, const TypeCatalog& types, bool packed,
                       v1::Result& result) {
  for (int i = 0; i < reply.columns(); ++i) {
    const TypeOid oid = reply.ColumnType(i);
    v1::Column& column = *result.add_columns();
    column.set_name(AsName(reply.ColumnName(i)));
    column.set_type_oid(oid);
    column.set_type_modifier(reply.ColumnModifier(i));
    column.set_type_name(AsName(types.NameOf(oid)));
    columns_.push_back(types.DecodingOf(oid));
    if (packed) DescribePacking(columns_.back(), column);
  }
}

bool RowDecoder::Pack(const Reply& reply, std::size_t max_bytes, std::string& packed) const {
  const std::size_t start = packed.size();
  for (int i = 0; i < std::ssize(columns_); ++i) {
    const auto text = reply.Cell(i);
    const bool hopeless = text && text->size() > max_bytes;
    if (!hopeless) AppendPackedCell(text, packed);
    if (!hopeless && packed.size() - start <= max_bytes) continue;
    packed.resize(start);
    return false;
  }
  return true;
}

std::optional<std::size_t> RowDecoder::Decode(const Reply& reply, std::size_t max_bytes,
                                              v1::Row& row) const {
  RowRoom room(max_bytes);
  row.mutable_values()->Reserve(static_cast<int>(columns_.size()));
  for (const Decoding& column : columns_) {
    const auto text = reply.Cell(row.values_size());
    if (!room.Admits(text) || !room.Decode(text, column, *row.add_values())) return std::nullopt;
  }
  const std::size_t size = FieldSize(row.ByteSizeLong());
  return size <= max_bytes ? std::optional(size) : std::nullopt;
}

bool Redecode(const TypeCatalog& types, std::size_t max_bytes, v1::Result& result) {
  RowRoom room(max_bytes);
  for (int i = 0; i < result.columns_size(); ++i) {
    v1::Column& column = *result.mutable_columns(i);
    if (!column.type_name().empty()) continue;
    column.set_type_name(AsName(types.NameOf(column.type_oid())));
    const Decoding decoding = types.DecodingOf(column.type_oid());
    if (column.kind() != v1::Column::KIND_UNSPECIFIED) DescribePacking(decoding, column);
    for (v1::Row& row : *result.mutable_rows()) {
      v1::Value& value = *row.mutable_values(i);
      if (!value.has_text_value()) continue;
      const std::string text = std::move(*value.mutable_text_value());
      if (!room.Decode(text, decoding, value)) return false;
    }
  }
  return true;
}

}  // namespace pgkeel
