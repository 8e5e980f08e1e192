// Finds the message boundaries in one direction of PostgreSQL's wire protocol.
#ifndef PGKEEL_TESTS_SUPPORT_WIRE_SPLITTER_H_
#define PGKEEL_TESTS_SUPPORT_WIRE_SPLITTER_H_

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>

namespace pgkeel::test {

// Types for a client's opening packets, which have no type byte of their own.
inline constexpr char kStartupMessage = '\1';
inline constexpr char kCancelRequest = '\2';
inline constexpr char kEncryptionRequest = '\3';

// A long message comes in several pieces, so that none is ever held whole.
struct WirePiece {
  std::string_view bytes;
  std::string_view payload;  // first piece only: up to kHeadBytes of what follows the length
  char type;
  bool first;
  bool last;
};

class WireSplitter {
 public:
  static constexpr std::size_t kHeadBytes = 65536;

  explicit WireSplitter(bool from_client) : opening_(from_client) {}

  // Invalidates earlier pieces.
  void Feed(std::string_view bytes);
  std::optional<WirePiece> Next();

  // The server answers an encryption request with one bare byte.
  void ExpectBareByte() { bare_byte_ = true; }

  // Removes what has been fed but is not yet a piece.
  std::string_view TakeRest();

 private:
  std::string_view Take(std::size_t size);

  std::string buffer_;
  std::size_t taken_ = 0;
  std::size_t remaining_ = 0;  // of the current message
  char type_ = 0;
  bool opening_;
  bool bare_byte_ = false;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_WIRE_SPLITTER_H_
