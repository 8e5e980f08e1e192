#include "server/results/result_collector.h"

#include <utility>

#include "server/context/call.h"

namespace pgkeel {
namespace {

// A result's count, its flag, and its framing in the response.
constexpr std::size_t kResultOverhead = 24;
// The framing of packed rows, and their count.
constexpr std::size_t kPackingOverhead = 16;
// The response's CallInfo.
constexpr std::size_t kResponseOverhead = 64;
// The result, and then its encoded form and libpq's or the ledger's copy.
constexpr std::size_t kCopiesOfAResult = 3;
// What each takes in memory beyond its bytes, with the allocator's overhead.
constexpr std::size_t kBytesPerRow = 112;
constexpr std::size_t kBytesPerValue = 56;
constexpr std::size_t kBytesPerText = 48;
constexpr std::size_t kBytesPerColumn = 192;

std::size_t WeightOf(const Values& values) {  // NOLINT(misc-no-recursion): arrays have six levels
  std::size_t weight = kBytesPerRow + kBytesPerValue * values.size();
  for (const v1::Value& value : values) {
    if (value.has_text_value() || value.has_bytes_value()) weight += kBytesPerText;
    if (value.has_array_value()) weight += WeightOf(value.array_value().elements());
  }
  return weight;
}

std::size_t WeightOf(const v1::Result& result) {
  std::size_t weight = kBytesPerColumn * result.columns_size();
  for (const v1::Row& row : result.rows()) weight += WeightOf(row.values());
  return weight;
}

}  // namespace

ResultCollector::ResultCollector(Statements statements, std::uint32_t first, std::size_t max_bytes,
                                 OnOverflow on_overflow, Reservation& memory)
    : statements_(statements),
      first_(first),
      max_bytes_(max_bytes),
      bytes_left_(max_bytes - kResponseOverhead),
      on_overflow_(on_overflow),
      memory_(memory),
      entries_(statements.size()) {
  memory_.Force(0);
}

void ResultCollector::Take(const Reply& reply, const TypeCatalog& types) {
  const std::uint32_t statement = reply.command().statement;
  Entry& entry = EntryOf(statement);
  if (entry.overflow || refusal_) return;
  v1::Result& result = entry.result;
  const PlannedStatement& planned = statements_[statement - first_];
  const bool packed = planned.packing != Packing::kValues;
  if (!decoder_) {
    decoder_.emplace(reply, types, packed, result);
    for (const v1::Column& column : result.columns()) {
      if (column.type_name().empty()) unknown_types_.insert(column.type_oid());
    }
    Charge(entry, result.ByteSizeLong() + kResultOverhead + (packed ? kPackingOverhead : 0),
           WeightOf(result));
    if (!decoder_) return;
  }
  const std::uint64_t max_rows = planned.request->max_rows();
  if (reply.kind() == Reply::Kind::kDone) {
    decoder_.reset();
    result.set_command_tag(std::string(reply.tag()));
    result.set_rows_affected(reply.rows_affected());
    Charge(entry, result.command_tag().size());
  } else if (max_rows != 0 && result.rows_size() + result.packed_count() == max_rows) {
    result.set_truncated(true);
  } else if (packed) {
    TakePacked(reply, *decoder_, entry);
  } else if (const auto bytes = decoder_->Decode(reply, bytes_left_, *result.add_rows())) {
    Charge(entry, *bytes, WeightOf(result.rows().rbegin()->values()));
  } else {
    Overflow(entry, ResultTooLarge(max_bytes_));
  }
}

void ResultCollector::TakePacked(const Reply& reply, const RowDecoder& decoder, Entry& entry) {
  std::string& packed = *entry.result.mutable_packed();
  const std::size_t before = packed.size();
  if (!decoder.Pack(reply, bytes_left_, packed)) {
    Overflow(entry, ResultTooLarge(max_bytes_));
    return;
  }
  entry.result.set_packed_count(entry.result.packed_count() + 1);
  Charge(entry, packed.size() - before);
}

void ResultCollector::TakeNotices(std::uint32_t statement, std::vector<v1::Diagnostic> notices) {
  if (statement < first_) return;  // of an earlier transaction's commit, in the same flight
  Entry& entry = EntryOf(statement);
  if (!entry.overflow)
    Charge(entry, AppendNotices(std::move(notices), bytes_left_, *entry.result.mutable_notices()));
}

void ResultCollector::RestartAt(std::uint32_t statement) {
  for (std::size_t i = statement - first_; i < entries_.size() && entries_[i].bytes > 0; ++i) {
    Clear(entries_[i]);
  }
  decoder_.reset();
}

void ResultCollector::Drop(std::uint32_t statement) {
  Clear(EntryOf(statement));
  decoder_.reset();
}

void ResultCollector::ApplyTypes(const TypeCatalog& types) {
  if (std::exchange(unknown_types_, {}).empty()) return;
  for (Entry& entry : entries_) {
    if (entry.bytes == 0) continue;
    bytes_left_ += std::exchange(entry.bytes, 0);
    memory_.Force(memory_.bytes() - std::exchange(entry.memory, 0));
    if (Redecode(types, bytes_left_, entry.result)) {
      Charge(entry, entry.result.ByteSizeLong() + kResultOverhead / 2, WeightOf(entry.result));
    } else {
      Overflow(entry, ResultTooLarge(max_bytes_));
    }
  }
}

Fallible<v1::Result> ResultCollector::Release(std::uint32_t statement) {
  Entry& entry = EntryOf(statement);
  if (entry.overflow) return *entry.overflow;
  return std::move(entry.result);
}

void ResultCollector::ReleaseAll(v1::BatchResponse& response) {
  for (Entry& entry : entries_) *response.add_entries()->mutable_result() = std::move(entry.result);
}

void ResultCollector::Charge(Entry& entry, std::size_t bytes, std::size_t parsed) {
  const std::size_t more = bytes * kCopiesOfAResult + parsed;
  std::optional<Failure> failure = bytes > bytes_left_ ? ResultTooLarge(max_bytes_)
                                                       : Reserve(memory_, memory_.bytes() + more,
                                                                 v1::FAILURE_CODE_RESULT_TOO_LARGE);
  if (failure) {
    Overflow(entry, *std::move(failure));
    return;
  }
  entry.memory += more;
  bytes_left_ -= bytes;
  entry.bytes += bytes;
}

void ResultCollector::Clear(Entry& entry) {
  bytes_left_ += entry.bytes;
  memory_.Force(memory_.bytes() - entry.memory);
  entry = {};
}

void ResultCollector::Overflow(Entry& entry, Failure why) {
  Clear(entry);
  entry.overflow = std::make_unique<Failure>(std::move(why));
  decoder_.reset();
  if (on_overflow_ == OnOverflow::kCarryOn) return;
  refusal_ = *entry.overflow;
  refusal_->set_statement_index(static_cast<std::uint32_t>(&entry - entries_.data()) + first_);
}

}  // namespace pgkeel
