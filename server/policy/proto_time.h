// Times in protobuf's types.
#ifndef PGKEEL_SERVER_POLICY_PROTO_TIME_H_
#define PGKEEL_SERVER_POLICY_PROTO_TIME_H_

#include <chrono>

#include "google/protobuf/timestamp.pb.h"
#include "server/config/config.h"

namespace pgkeel {

template <typename Proto>
void SetDuration(Duration time, Proto& out) {
  out.set_seconds(time / 1s);
  out.set_nanos(static_cast<std::int32_t>((time % 1s).count()));
}

inline void SetTimestamp(std::chrono::system_clock::time_point time,
                         google::protobuf::Timestamp& out) {
  SetDuration(time.time_since_epoch(), out);
}

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POLICY_PROTO_TIME_H_
