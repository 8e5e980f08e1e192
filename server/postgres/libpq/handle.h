// An open connection, owned by libpqxx. This is the only place that knows libpqxx's versions
// apart, and its exceptions stop here.
#ifndef PGKEEL_SERVER_POSTGRES_LIBPQ_HANDLE_H_
#define PGKEEL_SERVER_POSTGRES_LIBPQ_HANDLE_H_

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "server/postgres/connect/session_facts.h"
#include "server/values/types.h"

struct pg_conn;

namespace pgkeel {

class Handle {
 public:
  // Blocks for the name lookup, and then for up to connect_timeout on each address.
  static absl::StatusOr<std::unique_ptr<Handle>> Open(const std::string& connection_string);
  ~Handle();

  // These block until PostgreSQL answers or the socket is shut down.
  absl::StatusOr<TypeCatalog> ReadBuiltInTypes();
  absl::StatusOr<SessionFacts> ReadFacts(const Config& config, bool relayed);

  // For libpq's pipeline mode, after which libpqxx must only close the connection.
  pg_conn* raw() const;

 private:
  struct Owner;
  explicit Handle(std::unique_ptr<Owner> owner);

  std::unique_ptr<Owner> owner_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_LIBPQ_HANDLE_H_
