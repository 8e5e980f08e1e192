// Passes one statement's rows on in chunks. It holds at most a few, however slow the reader.
#ifndef PGKEEL_SERVER_EXCHANGE_ROW_STREAMER_H_
#define PGKEEL_SERVER_EXCHANGE_ROW_STREAMER_H_

#include <cstdint>
#include <deque>
#include <optional>
#include <string>

#include "pgkeel/v1/query.pb.h"
#include "server/config/config.h"
#include "server/exchange/row_sink.h"
#include "server/pool/message_streams.h"
#include "server/postgres/row_encoder.h"
#include "server/runtime/memory_budget.h"

namespace pgkeel {

class RowStreamer final : public RowSink {
 public:
  RowStreamer(const Config& config, MessageWriter& writer, std::uint64_t max_rows, TimePoint start,
              Reservation& memory);

  void Take(const Reply& reply, const TypeCatalog& types) override;
  void TakeNotices(std::uint32_t statement, std::vector<v1::Diagnostic> notices) override;
  void RestartAt(std::uint32_t statement) override;
  const std::optional<Failure>& refusal() const override { return refusal_; }
  bool needs_types_first() const override { return true; }
  bool congested() const override { return !discarded_ && !full_chunks_.empty(); }
  TimePoint Pause(TimePoint now) override;
  void Discard() override { discarded_ = true; }

  bool discarded() const { return discarded_; }

  // Queues what is left: with `info`, as the last message of a success; without, the rows that
  // came before a failure. Pause then sends it.
  void End(const std::optional<v1::CallInfo>& info);
  bool drained() const { return full_chunks_.empty() && writer_.Ready(); }

 private:
  void TakeRow(const Reply& reply, RowEncoder& encoder);
  void CloseChunk();
  void SendWhatFits(TimePoint now);

  const Config& config_;
  MessageWriter& writer_;
  Reservation& memory_;
  std::uint64_t max_rows_;
  TimePoint start_;
  TimePoint last_sent_;
  std::optional<RowEncoder> encoder_;
  std::uint64_t rows_ = 0;
  std::string chunk_;  // encoded Results, which merge when they are joined
  bool chunk_has_rows_ = false;
  std::deque<v1::StreamQueryResponse> full_chunks_;
  v1::Result ending_;  // the tag, count and notices
  std::optional<Failure> refusal_;
  bool discarded_ = false;
  bool ended_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_ROW_STREAMER_H_
