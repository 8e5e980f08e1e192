// What query and script print about a statement.
#ifndef PGKEEL_CLIENT_COMMAND_FORMAT_PRINT_RESULT_H_
#define PGKEEL_CLIENT_COMMAND_FORMAT_PRINT_RESULT_H_

#include <memory>
#include <string>

#include "client/command/arguments/arguments.h"
#include "client/command/format/result_writer.h"
#include "client/command/io/output.h"
#include "client/command/io/source.h"
#include "client/command/script/script.h"
#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::command {

// A writer of the chosen format. It must not outlive `out`.
std::unique_ptr<ResultWriter> MakeWriter(const Arguments& arguments, Columns columns, Output& out);

// Appends a result that came in one piece, and returns the writer's warnings.
std::string WriteResult(const Arguments& arguments, const v1::Result& result, Output& out);

// The notices, and what a table says in its footer but CSV and JSON have no place for.
void PrintRemarks(const Arguments& arguments, const v1::Result& result, Output& err);

// The lines that show where in the source a statement failed, for ReportFailure.
std::string FailureLocation(const Source& source, const ScriptStatement& statement,
                            const v1::Failure& failure);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_FORMAT_PRINT_RESULT_H_
