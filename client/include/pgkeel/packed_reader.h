// Reads the rows of a call that asked for packed_rows.
#ifndef PGKEEL_PACKED_READER_H_
#define PGKEEL_PACKED_READER_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "pgkeel/expected.h"
#include "pgkeel/v1/statement.pb.h"

namespace pgkeel::inline client_library {

// Gives each cell as PostgreSQL wrote it, without a copy. The result must outlive it.
class PackedReader {
 public:
  using Cell = std::optional<std::string_view>;  // nothing for NULL

  explicit PackedReader(const v1::Result& result) : PackedReader(result, result.columns().size()) {}
  explicit PackedReader(v1::Result&&) = delete;
  // For a later part of a result, which does not repeat the columns.
  PackedReader(const v1::Result& part, std::size_t columns);

  // Moves to the next row. False after the last, and at one that is malformed.
  bool Next();

  // One for each column, until the next call of Next().
  std::span<const Cell> cells() const { return cells_; }

  // Skips any rows that are left. Fails if the rows were malformed, or were not packed at all, as
  // from an older service.
  Expected<void> Finish();

 private:
  bool ReadCell(Cell& cell);

  std::string_view rest_;
  std::uint64_t rows_left_;
  std::vector<Cell> cells_;
  bool unpacked_;
  bool malformed_ = false;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_PACKED_READER_H_
