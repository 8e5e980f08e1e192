// Rows as lengths and text in one field. docs/values.md has the format.
#ifndef PGKEEL_SERVER_VALUES_PACKED_H_
#define PGKEEL_SERVER_VALUES_PACKED_H_

#include <optional>
#include <string>
#include <string_view>

#include "pgkeel/v1/statement.pb.h"
#include "server/values/types.h"

namespace pgkeel {

// No text is NULL.
inline void AppendPackedCell(std::optional<std::string_view> text, std::string& packed) {
  std::size_t mark = text ? text->size() + 1 : 0;
  for (; mark >= 0x80; mark >>= 7) packed += static_cast<char>(mark | 0x80);
  packed += static_cast<char>(mark);
  if (text) packed += *text;
}

// Says in the column how its packed cells are read.
void DescribePacking(const Decoding& decoding, v1::Column& column);

// Packs a result that was kept as values, by writing each as PostgreSQL does by default.
void PackResult(v1::Result& result);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_VALUES_PACKED_H_
