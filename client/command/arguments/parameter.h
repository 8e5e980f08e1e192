// Reads the parameters that are not plain text.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_PARAMETER_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_PARAMETER_H_

#include <string>

#include "absl/status/statusor.h"
#include "pgkeel/v1/value.pb.h"

namespace pgkeel::command {

// Bytes from pairs of hex digits, perhaps after \x or 0x.
absl::StatusOr<v1::Value> ParseHexParameter(std::string hex);

// An array from a JSON array of strings, numbers, booleans, nulls or arrays. Numbers keep their
// digits.
absl::StatusOr<v1::Value> ParseArrayParameter(const std::string& json);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_PARAMETER_H_
