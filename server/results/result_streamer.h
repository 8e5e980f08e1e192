// Passes statements' rows and COPY data on in chunks. It holds at most a few, however slow the
// reader.
#ifndef PGKEEL_SERVER_RESULTS_RESULT_STREAMER_H_
#define PGKEEL_SERVER_RESULTS_RESULT_STREAMER_H_

#include <cstdint>
#include <optional>
#include <string>

#include "server/context/outbox.h"
#include "server/postgres/row_encoder.h"
#include "server/results/row_sink.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

class ResultStreamer : public RowSink {
 public:
  // The numbers of the response's fields. What has none is not sent.
  struct Fields {
    int chunk = 0;
    int copy_data = 0;
    int progress = 0;
  };

  ResultStreamer(const Config& config, Outbox& outbox, Fields fields, Statements statements,
                 Call& call)
      : config_(config), outbox_(outbox), fields_(fields), statements_(statements), call_(call) {}

  void Take(const Reply& reply, const TypeCatalog& types) override;
  void TakeNotices(std::uint32_t statement, std::vector<v1::Diagnostic> notices) override;
  void TakeCopyData(std::string_view data) override;
  void RestartAt(std::uint32_t statement) override;
  const std::optional<Failure>& refusal() const override { return refusal_; }
  bool NeedsTypesFirst(const PlannedStatement& /*statement*/) override { return !totals_only_; }
  bool congested() const override { return !discarded_ && !outbox_.empty(); }
  TimePoint Pause(TimePoint now) override;
  void Discard() override { discarded_ = true; }

  // From here on there are no rows, and the statements have one ending between them.
  void SendOnlyTotals() { totals_only_ = true; }

  bool discarded() const override { return discarded_; }
  // The last statement's tag, count and notices.
  const v1::Result& ending() const { return ending_; }

  // Queues what is left, and `last`, which is a response. Statements from `succeeded` on get their
  // rows but no tag.
  void End(std::uint32_t succeeded, const google::protobuf::Message& last);
  // Ends a stream that has no other request, once the connection is back in the pool. `failure` is
  // the request's own.
  Task<std::optional<Failure>> Deliver(const Budget& budget, const CallSetup& setup,
                                       std::optional<Failure> failure);

 protected:
  Outbox& outbox() const { return outbox_; }
  void Refuse(Failure why);  // the first reason stands
  // Sends the ending of a statement that others follow.
  void CloseStatement();

 private:
  void TakeRow(const Reply& reply, RowEncoder& encoder);
  bool TakePacked(const Reply& reply, const RowDecoder& decoder);
  bool HasRoomFor(std::size_t bytes);
  std::string TakeChunk();
  void CloseChunk() { outbox_.Add(TakeChunk()); }
  void AddEnding();

  const Config& config_;
  Outbox& outbox_;
  Fields fields_;
  Statements statements_;
  Call& call_;
  TimePoint began_ = Clock::now();
  std::optional<RowEncoder> encoder_;
  std::uint64_t rows_ = 0;
  std::string chunk_;   // encoded Results, which merge when they are joined
  std::string packed_;  // the chunk's rows, if they are packed
  std::uint64_t packed_count_ = 0;
  bool chunk_has_rows_ = false;
  std::string copy_data_;
  v1::Result ending_;
  std::optional<std::uint32_t> ended_;  // the statement whose ending that is
  std::optional<Failure> refusal_;
  bool discarded_ = false;
  bool totals_only_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RESULTS_RESULT_STREAMER_H_
