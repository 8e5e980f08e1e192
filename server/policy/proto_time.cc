#include "server/policy/proto_time.h"

#include <cstdint>

namespace pgkeel {
namespace {

template <typename Proto>
void SetSecondsAndNanos(Duration time, Proto& out) {
  out.set_seconds(time / 1s);
  out.set_nanos(static_cast<std::int32_t>((time % 1s).count()));
}

}  // namespace

void SetDuration(Duration time, google::protobuf::Duration& out) { SetSecondsAndNanos(time, out); }

void SetTimestamp(std::chrono::system_clock::time_point time, google::protobuf::Timestamp& out) {
  SetSecondsAndNanos(time.time_since_epoch(), out);
}

}  // namespace pgkeel
