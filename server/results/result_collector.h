// Gathers whole results for one response, counting their bytes as they arrive.
#ifndef PGKEEL_SERVER_RESULTS_RESULT_COLLECTOR_H_
#define PGKEEL_SERVER_RESULTS_RESULT_COLLECTOR_H_

#include <cstdint>
#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "pgkeel/v1/query.pb.h"
#include "server/plan/plan.h"
#include "server/postgres/row_decoder.h"
#include "server/results/row_sink.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

class ResultCollector final : public RowSink {
 public:
  enum class OnOverflow : std::uint8_t {
    kStop,     // the call fails
    kCarryOn,  // that statement's rows are dropped, and it runs to its end
  };

  // `statements` are numbered from `first`. `memory` goes on covering the results once released.
  ResultCollector(Statements statements, std::uint32_t first, std::size_t max_bytes,
                  OnOverflow on_overflow, Reservation& memory);

  void Take(const Reply& reply, const TypeCatalog& types) override;
  void TakeNotices(std::uint32_t statement, std::vector<v1::Diagnostic> notices) override;
  void RestartAt(std::uint32_t statement) override;
  const std::optional<Failure>& refusal() const override { return refusal_; }

  // Types that the connection did not know when their rows arrived, and decoding those again.
  const std::set<TypeOid>& unknown_types() const { return unknown_types_; }
  void ApplyTypes(const TypeCatalog& types);

  // Frees the room of a statement that failed.
  void Drop(std::uint32_t statement);
  Fallible<v1::Result> Release(std::uint32_t statement);
  void ReleaseAll(v1::BatchResponse& response);  // when there is no refusal

 private:
  struct Entry {
    v1::Result result;
    std::size_t bytes = 0;
    std::size_t memory = 0;
    std::unique_ptr<Failure> overflow;
  };

  Entry& EntryOf(std::uint32_t statement) { return entries_.at(statement - first_); }
  // `parsed` is what those bytes take in memory besides.
  void Charge(Entry& entry, std::size_t bytes, std::size_t parsed = 0);
  void TakePacked(const Reply& reply, const RowDecoder& decoder, Entry& entry);
  void Clear(Entry& entry);
  void Overflow(Entry& entry, Failure why);

  Statements statements_;
  std::uint32_t first_;
  std::size_t max_bytes_;
  std::size_t bytes_left_;
  OnOverflow on_overflow_;
  Reservation& memory_;
  std::vector<Entry> entries_;
  std::optional<RowDecoder> decoder_;  // of the statement whose rows are arriving
  std::set<TypeOid> unknown_types_;
  std::optional<Failure> refusal_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RESULTS_RESULT_COLLECTOR_H_
