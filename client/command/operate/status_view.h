// Health, Stats and the spool as text for people. Everything returned is printable.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_STATUS_VIEW_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_STATUS_VIEW_H_

#include <string>

#include "pgkeel/v1/admin_service.pb.h"
#include "pgkeel/v1/health.pb.h"

namespace pgkeel::command {

std::string HealthView(const v1::HealthResponse& health);
std::string StatsView(const v1::StatsResponse& stats);
std::string SpoolView(const v1::SpoolStats& spool);
std::string DeadLetterView(const v1::DeadLetter& letter);

// A line if the service is paused, and otherwise nothing.
std::string PauseView(const v1::HealthResponse& health);

// The members "paused" and, during a pause, "pause_ends_in" of a JSON object.
std::string PauseJson(const v1::HealthResponse& health);

// The state, circuit, pool and calls on one line, without its end.
std::string StatsLine(const v1::StatsResponse& stats);

// The message in Protobuf's JSON mapping, on one line.
std::string JsonLine(const google::protobuf::Message& message);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_STATUS_VIEW_H_
