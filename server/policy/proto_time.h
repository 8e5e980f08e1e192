// Times in protobuf's types.
#ifndef PGKEEL_SERVER_POLICY_PROTO_TIME_H_
#define PGKEEL_SERVER_POLICY_PROTO_TIME_H_

#include <chrono>

#include "google/protobuf/duration.pb.h"
#include "google/protobuf/timestamp.pb.h"
#include "server/config/config.h"

namespace pgkeel {

void SetDuration(Duration time, google::protobuf::Duration& out);
void SetTimestamp(std::chrono::system_clock::time_point time, google::protobuf::Timestamp& out);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POLICY_PROTO_TIME_H_
