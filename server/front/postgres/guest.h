// A client of the PostgreSQL port before it has logged in, or after it has been told to leave.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_GUEST_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_GUEST_H_

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <variant>

#include "server/access/access.h"
#include "server/front/postgres/client_socket.h"
#include "server/front/postgres/startup.h"

namespace pgkeel {

struct CancelKey {
  std::uint32_t process = 0;
  std::uint32_t secret = 0;
};

struct Admitted {
  Caller caller;
  PortCredentials credentials;
  Settings settings;
};

class Guest {
 public:
  struct Silent {};  // it went away, or failed its TLS handshake, and can be told nothing
  struct SpeaksGrpc {};
  using Outcome = std::variant<Silent, SpeaksGrpc, Failure, CancelKey, Admitted>;

  Guest(Loop& loop, ClientSocket& socket);
  Guest(const Guest&) = delete;
  Guest& operator=(const Guest&) = delete;
  ~Guest() { stream_.OnReady(nullptr); }

  // Negotiates TLS, reads the start-up message and checks the credentials, within ten seconds.
  // `tls` gives the context that is current.
  Task<Outcome> LogIn(const Access& access, const Callers& callers, const std::string& database,
                      const std::function<TlsContext()>& tls);
  // Sends what is left, and gives the client a moment to read it. Closing a socket that has unread
  // input would drop that.
  Task<> Leave();
  // Ends either of those at once.
  void Evict();

 private:
  Task<bool> Wait();
  Task<std::optional<std::string>> Take(std::size_t count);
  // The start-up message's body, or how the login has ended.
  Task<std::variant<std::string, Outcome>> Open(const Access& access,
                                                const std::function<TlsContext()>& tls);
  // If the connection starts with a handshake. These two give an outcome only if they fail.
  Task<std::optional<Outcome>> TakeDirectTls(const Access& access,
                                             const std::function<TlsContext()>& tls);
  Task<std::optional<Outcome>> Encrypt(const TlsContext& context);
  Task<Fallible<std::string>> TakePassword();
  // The digest of the token that the client has proved, or an empty one.
  Task<Fallible<std::string>> ProveToken(const Access& access, const std::string& user);
  Outcome Stopped() const;

  ClientSocket& socket_;
  SocketStream& stream_;
  Wakeup wakeup_;
  TimePoint deadline_;
  bool evicted_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_GUEST_H_
