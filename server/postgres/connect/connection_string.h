// What libpq is told, to open a connection at pgkeel's baseline.
#ifndef PGKEEL_SERVER_POSTGRES_CONNECT_CONNECTION_STRING_H_
#define PGKEEL_SERVER_POSTGRES_CONNECT_CONNECTION_STRING_H_

#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "server/config/config.h"

namespace pgkeel {

struct SlotKey;

// Sorts them by name, but the role goes last, since it may lack the right to change the others.
void PutRoleLast(Settings& settings);

// The settings in force on every connection. They go in the start-up packet, where they outrank
// those of the database and the role, and are what RESET ALL returns to. DateStyle is not among
// them, since it would outrank the order of day and month too: each transaction asks for ISO.
Settings Baseline(const Config& config);
// Its statement_timeout. No round number, so that one that a session sets can be told from it.
Duration BaselineTimeLimit(const Config& config);

// The connect_timeout of the URL, its service or PGCONNECT_TIMEOUT, if that sets a limit.
std::optional<Duration> LibpqConnectTimeout(const DatabaseConfig& database);

class ConnectionString {
 public:
  // Also reads libpq's variables and service file.
  explicit ConnectionString(const Config& config);

  // An empty `password` leaves the choice to .pgpass and, for the main login, to the URL and
  // PGPASSWORD. This reads the service file again, as libpq does at each connect.
  std::string Build(const Config& config, const SlotKey& key, const std::string& password,
                    bool writable_only) const;

  // There are several hosts and the URL does not say how to choose, so a writable one is best.
  bool prefers_writable() const { return prefers_writable_; }
  // A guess at how many addresses libpq may have to try.
  int addresses() const { return addresses_; }
  // Hosts, ports and database: no secret.
  const std::string& target() const { return target_; }
  const std::string& database() const { return database_; }  // its name
  // The settings in the operator's own `options` that the baseline overrules.
  const std::vector<std::string>& overruled() const { return overruled_; }

 private:
  std::map<std::string, std::string> parameters_;
  std::vector<std::string> overruled_;
  std::string target_;
  std::string database_;
  bool prefers_writable_ = false;
  int addresses_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_CONNECT_CONNECTION_STRING_H_
