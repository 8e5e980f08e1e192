// The types of a statement's parameters and columns, however many parameters it has.
#ifndef PGKEEL_SERVER_POSTGRES_LIBPQ_DESCRIPTION_H_
#define PGKEEL_SERVER_POSTGRES_LIBPQ_DESCRIPTION_H_

#include <optional>
#include <string>

#include "server/postgres/pipeline.h"

namespace pgkeel {

struct Description {
  TypeOids parameters;
  TypeOids columns;
  // How many rows libpq may gather. It does so whatever their size, so that takes columns of a
  // limited width.
  std::uint8_t rows_at_once = 1;
};

// Whether the statement may have too many parameters for Pipeline::SendDescribe.
bool IsWide(const std::string& sql, const TypeOids& types);

// Has two replies: a kQuestion's with the parameters, and that of `command` with the columns.
void SendWideDescribe(Pipeline& pipeline, Command command, const std::string& sql,
                      const TypeOids& types);

Description ReadDescription(const Reply& described, const std::optional<Reply>& wide_parameters);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_LIBPQ_DESCRIPTION_H_
