#include "client/command/looks_like_read.h"

#include <algorithm>
#include <vector>

#include "scanner/sql_scanner.h"

namespace pgkeel::command {

bool LooksLikeRead(std::string_view sql) {
  const std::vector<SqlToken> tokens = ScanSql(sql).tokens;
  if (tokens.empty()) return false;
  const SqlToken& first = tokens.front();
  return (first.Is("select") || first.Is("with") || first.Is("table") || first.Is("values") ||
          first.Is("show") || first.Is("explain") || first.Is("(")) &&
         std::ranges::none_of(tokens, [](const SqlToken& token) {
           return token.Is("into") || token.Is("update") || token.Is("delete") ||
                  token.Is("create");
         });
}

}  // namespace pgkeel::command
