#include "pgkeel/packed_reader.h"

#include "client/library/local_failure.h"

namespace pgkeel::inline client_library {

PackedReader::PackedReader(const v1::Result& part, std::size_t columns)
    : rest_(part.packed()),
      rows_left_(part.packed_count()),
      cells_(columns),
      unpacked_(!part.rows().empty()) {}

bool PackedReader::Next() {
  if (rows_left_ == 0 || malformed_) return false;
  --rows_left_;
  for (Cell& cell : cells_) {
    if (ReadCell(cell)) continue;
    malformed_ = true;
    return false;
  }
  return true;
}

bool PackedReader::ReadCell(Cell& cell) {
  constexpr int kMaxShift = 28;  // five bytes say more than a message can hold
  std::uint64_t mark = 0;
  for (int shift = 0;; shift += 7) {
    if (rest_.empty() || shift > kMaxShift) return false;
    const auto byte = static_cast<unsigned char>(rest_.front());
    rest_.remove_prefix(1);
    mark |= std::uint64_t{byte & 0x7FU} << shift;
    if (byte < 0x80) break;
  }
  if (mark == 0) {
    cell.reset();
    return true;
  }
  if (mark - 1 > rest_.size()) return false;
  cell = rest_.substr(0, mark - 1);
  rest_.remove_prefix(mark - 1);
  return true;
}

Expected<void> PackedReader::Finish() {
  if (cells_.empty()) rows_left_ = 0;  // such rows have no bytes, however many they are
  while (Next()) {
  }
  if (unpacked_) {
    return MakeFailure(v1::FAILURE_CODE_INTERNAL, v1::OUTCOME_UNKNOWN,
                       "The result's rows are not packed.",
                       "Read rows() instead, or set packed_rows and check the service's version.");
  }
  if (!malformed_ && rest_.empty()) return {};
  return MakeFailure(v1::FAILURE_CODE_INTERNAL, v1::OUTCOME_UNKNOWN,
                     "The result's packed rows are malformed.",
                     "Check that the address leads to pgkeel.");
}

}  // namespace pgkeel::inline client_library
