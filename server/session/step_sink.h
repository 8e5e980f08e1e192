// Where a step's results go, and where the data of its COPY comes from.
#ifndef PGKEEL_SERVER_SESSION_STEP_SINK_H_
#define PGKEEL_SERVER_SESSION_STEP_SINK_H_

#include <cstdint>
#include <optional>

#include "server/exchange/interactive.h"
#include "server/results/result_streamer.h"
#include "server/session/inbox.h"

namespace pgkeel {

class StepSink final : public ResultStreamer {
 public:
  StepSink(const Config& config, SessionInbox& inbox, Outbox& outbox, Statements statements,
           Call& call);

  bool NeedsTypesFirst(const PlannedStatement& statement) override;
  void Reconsider() override { described_ = nullptr; }
  TimePoint Pause(TimePoint now) override;
  void BeginCopyIn() override;
  CopyInput NextCopyInput() override;

 private:
  SessionInbox& inbox_;
  SilenceTimer silence_;
  SessionInbox::Request copying_;
  const PlannedStatement* described_ = nullptr;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_STEP_SINK_H_
