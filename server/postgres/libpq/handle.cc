#include "server/postgres/libpq/handle.h"

#include <exception>
#include <pqxx/connection>
#include <pqxx/nontransaction>
#include <pqxx/result>
#include <utility>

namespace pgkeel {

#if PQXX_VERSION_MAJOR >= 7

struct Handle::Owner {
  explicit Owner(const std::string& connection_string)
      : raw(pqxx::connection(connection_string).release_raw_connection()),
        connection(pqxx::connection::seize_raw_connection(raw)) {}

  pg_conn* raw;
  pqxx::connection connection;
};

#else

// Version 6 shows the handle only to the policy that opens it.
struct Handle::Owner {
  class Policy : public pqxx::connect_direct {
   public:
    Policy(const std::string& connection_string, pg_conn*& raw)
        : connect_direct(connection_string), raw_(raw) {}
    handle do_startconnect(handle previous) override {
      return raw_ = connect_direct::do_startconnect(previous);
    }

   private:
    pg_conn*& raw_;
  };

  class Connection final : public pqxx::connection_base {
   public:
    explicit Connection(Policy& policy) : connection_base(policy) {
      init();
      // Otherwise libpqxx would reconnect by itself, and `raw` would dangle.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
      inhibit_reactivation(true);
#pragma GCC diagnostic pop
    }
    ~Connection() { close(); }
  };

  explicit Owner(const std::string& connection_string)
      : policy(connection_string, raw), connection(policy) {}

  pg_conn* raw = nullptr;
  Policy policy;
  Connection connection;
};

#endif

absl::StatusOr<std::unique_ptr<Handle>> Handle::Open(const std::string& connection_string) {
  try {
    return std::unique_ptr<Handle>(new Handle(std::make_unique<Owner>(connection_string)));
  } catch (const std::exception& error) {
    return absl::UnavailableError(error.what());
  }
}

Handle::Handle(std::unique_ptr<Owner> owner) : owner_(std::move(owner)) {}

Handle::~Handle() = default;

absl::StatusOr<TypeCatalog> Handle::ReadBuiltInTypes() {
  try {
    pqxx::nontransaction session(owner_->connection);
    TypeCatalog types;
    for (const auto& row : session.exec(TypeCatalog::BuiltInSql())) {
      types.Add(row[0].as<TypeOid>(), {.name = row[1].c_str(),
                                       .base = row[2].as<TypeOid>(),
                                       .element = row[3].as<TypeOid>(),
                                       .delimiter = *row[4].c_str()});
    }
    return types;
  } catch (const std::exception& error) {
    return absl::UnavailableError(error.what());
  }
}

absl::StatusOr<SessionFacts> Handle::ReadFacts(const Config& config, bool relayed) {
  try {
    pqxx::nontransaction session(owner_->connection);
    const auto ask = [&](const std::string& sql) {
      const pqxx::result result = session.exec(sql);
      std::vector<std::string> cells;
      for (const auto& cell : result.at(0)) cells.emplace_back(cell.c_str());
      return cells;
    };
    return Inspect(config, relayed, session.quote(config.writes.ledger_schema), ask);
  } catch (const std::exception& error) {
    return absl::UnavailableError(error.what());
  }
}

pg_conn* Handle::raw() const { return owner_->raw; }

}  // namespace pgkeel
