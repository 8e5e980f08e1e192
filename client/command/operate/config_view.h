// The settings of several replicas as rows.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_CONFIG_VIEW_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_CONFIG_VIEW_H_

#include <string>
#include <vector>

#include "client/command/operate/replica_set.h"
#include "pgkeel/v1/admin_service.pb.h"
#include "pgkeel/v1/statement.pb.h"

namespace pgkeel::command {

using ConfigAnswers = std::vector<ReplicaAnswer<v1::GetConfigResponse>>;

// A row for each setting and replica, for CSV and JSON.
v1::Result ConfigRecords(const ConfigAnswers& answers);

// For people. Replicas that say the same of a setting share a row.
v1::Result ConfigTable(const ConfigAnswers& answers);

// Sentences that name the settings that differ, and those that wait for a restart.
std::vector<std::string> ConfigRemarks(const ConfigAnswers& answers);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_CONFIG_VIEW_H_
