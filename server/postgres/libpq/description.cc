#include "server/postgres/libpq/description.h"

#include <algorithm>

#include "absl/strings/str_split.h"
#include "text/number.h"

namespace pgkeel {

bool IsWide(const std::string& sql, const TypeOids& types) {
  // The SQL may also use more than it was given.
  return std::ssize(types) > kMaxDescribedParameters ||
         (std::ssize(sql) > kMaxDescribedParameters &&
          std::ranges::count(sql, '$') > kMaxDescribedParameters);
}

void SendWideDescribe(Pipeline& pipeline, Command command, const std::string& sql,
                      const TypeOids& types) {
  const std::string name = pipeline.cache().UnusedName();
  pipeline.SendPrepare(command, name, sql.c_str(), types);
  pipeline.Send({.purpose = Purpose::kQuestion, .statement = command.statement},
                "SELECT pg_catalog.array_to_string(parameter_types::pg_catalog.oid[], ' ') "
                "FROM pg_catalog.pg_prepared_statement() WHERE name = $1",
                Parameters().AddText(name.c_str()));
  // This has the same columns, and no parameters of its own.
  pipeline.SendDescribe(command, ("EXECUTE " + name).c_str(), {}, std::nullopt);
  pipeline.Send({.purpose = Purpose::kSetup, .statement = command.statement},
                ("DEALLOCATE " + name).c_str(), {});
}

Description ReadDescription(const Reply& described, const std::optional<Reply>& wide_parameters) {
  Description description;
  constexpr std::size_t kGatheredBytes = std::size_t{64} << 10;
  constexpr std::size_t kMaxGatheredRows = 128;
  std::size_t width = 1;
  for (int i = 0; i < described.columns(); ++i) {
    description.columns.push_back(described.ColumnType(i));
    width += described.ColumnWidth(i).value_or(kGatheredBytes);
  }
  description.rows_at_once = static_cast<std::uint8_t>(
      std::clamp<std::size_t>(kGatheredBytes / width, 1, kMaxGatheredRows));
  for (int i = 0; i < described.parameters(); ++i) {
    description.parameters.push_back(described.ParameterType(i));
  }
  const std::string list(wide_parameters ? wide_parameters->Cell(0).value_or("") : "");
  for (const absl::string_view oid : absl::StrSplit(list, ' ')) {
    if (const auto type = ParseNumber<TypeOid>({oid.data(), oid.size()}))
      description.parameters.push_back(*type);
  }
  return description;
}

}  // namespace pgkeel
