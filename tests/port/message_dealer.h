// Deals seeded rounds of protocol messages, of which many are mistakes.
#ifndef PGKEEL_TESTS_PORT_MESSAGE_DEALER_H_
#define PGKEEL_TESTS_PORT_MESSAGE_DEALER_H_

#include <map>
#include <random>
#include <string>
#include <vector>

namespace pgkeel::test {

// What the rounds use.
extern const char* const kDealersSchema;
// Selects the settings that the messages change and PostgreSQL does not report.
extern const char* const kDealersSettings;

struct Round {
  std::string bytes;
  bool synced = true;  // otherwise it has only Parse, Bind, Describe, Execute and Close
  int closes = 0;
};

class MessageDealer {
 public:
  explicit MessageDealer(int seed) : random_(seed) {}

  int Below(int count) { return static_cast<int>(random_() % count); }
  // After an error in a round that was not synced, the next must be.
  Round Deal(bool must_sync);

 private:
  struct Text {
    std::string sql;
    int parameters = 0;
  };

  std::string OneOf(const std::vector<std::string>& choices) {
    return choices[Below(static_cast<int>(choices.size()))];
  }
  std::string StatementName() { return OneOf({"", "", "s0", "s1", "s2", "s3"}); }
  std::string PortalName() { return OneOf({"", "", "", "p0", "p1", "held"}); }
  std::string Plain();
  std::string Stateful();
  Text AnyText();
  std::string Bind(const std::string& portal, const std::string& name, int parameters);
  std::string Copy();
  void AddExtended(Round& round);
  void AddFlight(Round& round);

  std::mt19937 random_;
  std::map<std::string, int> parameters_;  // of the statement that was last given each name
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_PORT_MESSAGE_DEALER_H_
