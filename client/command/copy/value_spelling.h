// Keeps PostgreSQL from reading a number or a date in a file as another one than was meant.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_VALUE_SPELLING_H_
#define PGKEEL_CLIENT_COMMAND_COPY_VALUE_SPELLING_H_

#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "client/command/arguments/copy_arguments.h"
#include "client/command/copy/table_columns.h"

namespace pgkeel::command {

// The value as PostgreSQL must be given it, or nothing if it can stay as it is. An error says why
// it is in doubt, and reads well after the value and a comma. `delimiter` is the file's.
absl::StatusOr<std::optional<std::string>> Respell(std::string_view value, const ColumnType& type,
                                                   const CopyArguments& copy, char delimiter);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_VALUE_SPELLING_H_
