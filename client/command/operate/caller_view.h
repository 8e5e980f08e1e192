// The callers of several replicas as rows, one for each name.
#ifndef PGKEEL_CLIENT_COMMAND_OPERATE_CALLER_VIEW_H_
#define PGKEEL_CLIENT_COMMAND_OPERATE_CALLER_VIEW_H_

#include <string>
#include <vector>

#include "client/command/operate/replica_set.h"
#include "pgkeel/v1/admin_service.pb.h"
#include "pgkeel/v1/statement.pb.h"

namespace pgkeel::command {

using CallerAnswers = std::vector<ReplicaAnswer<v1::ListCallersResponse>>;

// Every field, always in the same columns, for CSV and JSON. A term on which the replicas disagree
// is NULL, and is named in the column "differs".
v1::Result CallerRecords(const CallerAnswers& answers);

// For people. It leaves out the columns in which no caller has anything.
v1::Result CallerTable(const CallerAnswers& answers);

// A sentence for each term on which the replicas disagree, with what each of them has.
std::vector<std::string> CallerRemarks(const CallerAnswers& answers);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_OPERATE_CALLER_VIEW_H_
