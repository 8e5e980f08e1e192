#include "client/library/row_unpacker.h"

#include <cstddef>
#include <cstdint>

namespace pgkeel::inline client_library {
namespace {

// Rows without columns take no bytes, so nothing else bounds the memory that a chunk can ask for.
constexpr std::uint64_t kMaxEmptyRows = std::uint64_t{1} << 20;

Decoding::Scalar ScalarOfKind(v1::Column::Kind kind) {
  switch (kind) {
    case v1::Column::KIND_BOOL:
      return Decoding::Scalar::kBool;
    case v1::Column::KIND_INT:
      return Decoding::Scalar::kInt;
    case v1::Column::KIND_DOUBLE:
      return Decoding::Scalar::kDouble;
    case v1::Column::KIND_BYTES:
      return Decoding::Scalar::kBytes;
    default:
      return Decoding::Scalar::kText;
  }
}

}  // namespace

void AskForPackedRows(v1::CallOptions& wire) {
  wire.set_packed_rows(true);
  wire.set_large_rows_unpacked(true);
}

void RowUnpacker::Start(v1::Result& chunk) {
  if (!chunk.columns().empty()) {
    decodings_.clear();
    row_.Clear();
  }
  for (v1::Column& column : *chunk.mutable_columns()) {
    const std::string& delimiter = column.array_delimiter();
    decodings_.push_back({.scalar = ScalarOfKind(column.kind()),
                          .array = !delimiter.empty(),
                          .delimiter = delimiter.empty() ? ',' : delimiter.front()});
    column.clear_kind();
    column.clear_array_delimiter();
  }
  reader_.reset();
  if (chunk.packed_count() > 0 || !chunk.packed().empty())
    reader_.emplace(chunk, decodings_.size());
}

const v1::Row* RowUnpacker::Next() {
  if (!reader_.has_value() || !reader_->Next()) return nullptr;
  DecodeRow(*reader_, row_);
  return &row_;
}

bool RowUnpacker::Finish() {
  const bool sound = !reader_.has_value() || reader_->Finish().ok();
  reader_.reset();
  return sound;
}

bool RowUnpacker::Unpack(v1::Result& chunk) {
  Start(chunk);
  if (decodings_.empty() && chunk.packed_count() > kMaxEmptyRows) return false;
  while (reader_.has_value() && reader_->Next()) DecodeRow(*reader_, *chunk.add_rows());
  const bool sound = Finish();
  chunk.clear_packed();
  chunk.clear_packed_count();
  return sound;
}

void RowUnpacker::DecodeRow(const PackedReader& reader, v1::Row& row) const {
  const int columns = static_cast<int>(decodings_.size());
  while (row.values_size() < columns) row.add_values();
  for (int i = 0; i < columns; ++i) {
    const PackedReader::Cell& text = reader.cells()[i];
    v1::Value& value = *row.mutable_values(i);
    if (!text.has_value()) {
      value.set_null_value(google::protobuf::NULL_VALUE);
    } else if (decodings_[i].array) {
      value.mutable_array_value()->Clear();
      std::size_t elements_left = text->size();  // each takes a character, so this is no limit
      if (!DecodeArray(*text, decodings_[i], elements_left, value)) {
        DecodeScalar(*text, Decoding::Scalar::kText, value);
      }
    } else {
      DecodeScalar(*text, decodings_[i].scalar, value);
    }
  }
}

}  // namespace pgkeel::inline client_library
