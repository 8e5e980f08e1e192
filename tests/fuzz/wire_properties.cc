// The parsers of what arrives over a socket.
#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>

#include "google/protobuf/stubs/logging.h"
#include "pgkeel/packed_reader.h"
#include "pgkeel/v1/multiplex.pb.h"
#include "server/front/grpc/request_decoder.h"
#include "server/front/grpc/sockets/http2_meter.h"
#include "server/postgres/libpq/error_lookout.h"
#include "server/telemetry/traces/trace.h"
#include "server/values/packed.h"
#include "tests/fuzz/properties.h"

namespace pgkeel::fuzz {
namespace {

constexpr std::uint32_t kMeteredStreams = 8;

// All that the meter makes of a caller's frames, with a drain half way through them.
std::string Metered(std::string_view frames, std::size_t piece) {
  Http2Meter meter("label", /*max_streams=*/1000);
  Holds(meter.Receive("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"), "the preface is taken");
  std::string seen;
  const auto receive = [&](std::string_view bytes) {
    InPieces(bytes, piece, [&](std::string_view part) {
      if (!meter.Receive(part)) seen += "ended";
      std::string room(7, '\0');
      while (meter.has_undelivered()) seen.append(room, 0, meter.Deliver(room));
    });
  };
  receive(frames.substr(0, frames.size() / 2));
  meter.Drain();
  receive(frames.substr(frames.size() / 2));
  for (std::uint32_t id = 0; id < kMeteredStreams; ++id) {
    const auto stream = meter.Claim(id);
    for (; stream != nullptr; stream->Pop()) {
      const StreamMeter::Progress progress = stream->Peek();
      seen += progress.ended ? " ended" : " open";
      if (!progress.next) break;
      seen += std::to_string(progress.next->length) + (progress.whole ? " whole" : " begun");
    }
  }
  return seen;
}

}  // namespace

void CheckHttp2(const std::string& input) {
  Holds(Metered(input, 1) == Metered(input, input.size()), "how frames are cut changes nothing");
}

void CheckRequest(const std::string& input) {
  const google::protobuf::LogSilencer silence;
  MemoryBudget budget(std::size_t{1} << 30);
  Reservation memory(&budget);
  v1::MultiplexCall call;
  const bool accepted = !DecodePart(input, memory, call).has_value();
  Holds(accepted == v1::MultiplexCall().ParseFromString(input),
        "a request is refused exactly when protobuf refuses it");
  Holds(!accepted || memory.bytes() >= call.SpaceUsedLong(), "its reservation covers it");
}

void CheckPackedRows(const std::string& input) {
  if (input.empty()) return;
  const std::size_t columns = input[0] & 3;
  v1::Result result;
  result.set_packed_count(input[0] >> 2 & 7);
  result.set_packed(input.substr(1));
  PackedReader reader(result, columns);
  std::string again;
  std::uint64_t rows = 0;
  for (; reader.Next(); ++rows) {
    for (const PackedReader::Cell& cell : reader.cells()) AppendPackedCell(cell, again);
  }
  Holds(again.size() <= result.packed().size(), "no more is read than is there");
  if (!reader.Finish().ok()) return;
  Holds(rows == result.packed_count(), "sound rows are as many as was said");

  // A length may have been padded, so the cells are compared and not the bytes.
  v1::Result rewritten = result;
  rewritten.set_packed(again);
  PackedReader first(result, columns);
  PackedReader second(rewritten, columns);
  while (first.Next()) {
    Holds(second.Next() && std::ranges::equal(first.cells(), second.cells()),
          "what the server writes is read back");
  }
}

void CheckCopyReplies(const std::string& input) {
  const auto sees_error = [&](std::size_t piece) {
    ErrorLookout lookout;
    InPieces(input, piece, [&](std::string_view part) { lookout.Follow(part); });
    return lookout.saw_error();
  };
  Holds(sees_error(1) == sees_error(input.size()), "how replies are cut changes nothing");
}

void CheckTraceparent(const std::string& input) {
  const std::string id = Trace::Parse(input).Id();
  Holds(id.empty() ||
            (id.size() == 32 && id.find_first_not_of("0123456789abcdef") == std::string::npos),
        "a trace id is 32 hexadecimal digits");
}

}  // namespace pgkeel::fuzz
