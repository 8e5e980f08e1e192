// Reads the type that --param-type gives a parameter.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_PARAMETER_TYPE_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_PARAMETER_TYPE_H_

#include <string>

#include "absl/status/statusor.h"
#include "pgkeel/type_oid.h"

namespace pgkeel::command {

// An OID, or a common built-in type as SQL or pg_type names it: "integer", "int4[]", "_int4".
absl::StatusOr<TypeOid> ParseParameterType(const std::string& text);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_PARAMETER_TYPE_H_
