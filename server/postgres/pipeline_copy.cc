// The part of Pipeline that runs a COPY, outside pipeline mode.
#include <libpq-fe.h>

#include <algorithm>
#include <cstring>

#include "server/postgres/libpq/read_meter.h"
#include "server/postgres/pipeline.h"

namespace pgkeel {

// As a simple query. In the extended protocol, a COPY that fails before it reads answers two Syncs.
void Pipeline::SendCopy(Command command, const char* sql) {
  if (breakage_) return;
  CountSent(std::strlen(sql));
  mode_ = Mode::kCopyCommand;
  lookout_ = {};
  Queued(PQexitPipelineMode(raw()) == 1 ? PQsendQuery(raw(), sql) : 0, {.command = command});
}

void Pipeline::PutCopyData(std::string_view data) {
  largest_flight_ = std::max(largest_flight_, data.size());
  {
    ReadMeter meter(kBytesPerRead);
    Equip(meter);
    if (PQputCopyData(raw(), data.data(), static_cast<int>(data.size())) != 1) BreakOverLibpq();
  }
  if (!breakage_) Flush();
}

void Pipeline::EndCopy(bool keep) {
  mode_ = Mode::kCopyCommand;
  {
    const ReadMeter meter(kBytesPerRead);
    if (PQputCopyEnd(raw(), keep ? nullptr : "pgkeel stopped it") != 1) BreakOverLibpq();
  }
  if (!breakage_) Flush();
}

std::optional<Reply> Pipeline::PollCopy() {
  if (mode_ == Mode::kCopyIn) {
    PQisBusy(raw());  // parses notices
    if (lookout_.saw_error() || input_ == Input::kEnded) EndCopy(/*keep=*/false);
    return std::nullopt;
  }
  char* row = nullptr;
  const int size = PQgetCopyData(raw(), &row, /*async=*/1);
  if (size < 0) mode_ = Mode::kCopyCommand;  // its result follows
  if (size <= 0) return std::nullopt;
  message_bytes_ = 0;
  return Reply(pending_.front().command, std::unique_ptr<char, Reply::Clear>(row), size);
}

void Pipeline::Equip(ReadMeter& meter) {
  const bool may_copy_in = mode_ == Mode::kCopyCommand || mode_ == Mode::kCopyIn;
  if (may_copy_in && PQgssEncInUse(raw()) == 0) meter.ShowTo(lookout_, PQsslInUse(raw()) != 0);
}

}  // namespace pgkeel
