// What a caller asks for, in terms that both pgkeel and a direct connection can be given.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_CALL_H_
#define PGKEEL_TESTS_DIFFERENTIAL_CALL_H_

#include <array>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "pgkeel/v1/call.pb.h"
#include "pgkeel/v1/statement.pb.h"
#include "pgkeel/v1/value.pb.h"

namespace pgkeel::test {

// By pg_type.oid.
enum class Type : std::uint32_t {
  kUntyped = 0,
  kBool = 16,
  kBytea = 17,
  kInt8 = 20,
  kInt2 = 21,
  kInt4 = 23,
  kText = 25,
  kOid = 26,
  kFloat4 = 700,
  kFloat8 = 701,
  kBoolArray = 1000,
  kByteaArray = 1001,
  kInt4Array = 1007,
  kInt8Array = 1016,
  kFloat8Array = 1022,
  kDate = 1082,
  kNumeric = 1700,
  kJsonb = 3802,
};

struct Param {
  // The direct connection binds it untyped, in its usual spelling.
  Param(v1::Value given) : value(std::move(given)) {}  // NOLINT(google-explicit-constructor)

  v1::Value value;
  Type type = Type::kUntyped;           // as the direct connection binds it
  bool declared = false;                // pgkeel is told that type too
  std::optional<std::string> spelling;  // what the direct connection sends
};

// pgkeel must choose the type that the direct connection is told.
Param As(Type type, v1::Value value);
// Both are told the type.
Param Declared(Type type, v1::Value value);
// The direct connection sends this text, untyped.
Param Spelled(v1::Value value, std::string spelling);

struct Step {
  std::string sql;
  std::vector<Param> params;
};

using CallSettings = std::map<std::string, std::string>;

struct Call {
  std::vector<Step> steps;
  CallSettings settings;
  // The SQLSTATEs that the direct connection gives, so that a slip in the SQL cannot pass for
  // agreement.
  std::set<std::string> errors;
  bool needs_block = false;  // only the routes that make a block may run it
  v1::Isolation isolation = v1::ISOLATION_UNSPECIFIED;
  bool read_only = false;
  bool deferrable = false;
  std::string token;
  bool pins = false;  // it would pin a session, so Multiplex refuses it
};

// Those that must be answered alike are neighbours.
enum class Route : std::uint8_t {
  kQuery,  // this and the next three make one call of each step
  kStream,
  kMultiplex,
  kSession,
  kIndependentBatch,
  kAtomicBatch,        // from here on, the steps are one block
  kSessionStatements,  // in one step of a session, with BEGIN and COMMIT
  kTransaction,
  kSessionBlock,  // in a step each
};

inline constexpr std::array kRoutes = {Route::kQuery,
                                       Route::kStream,
                                       Route::kMultiplex,
                                       Route::kSession,
                                       Route::kIndependentBatch,
                                       Route::kAtomicBatch,
                                       Route::kSessionStatements,
                                       Route::kTransaction,
                                       Route::kSessionBlock};

inline bool IsBlock(Route route) { return route >= Route::kAtomicBatch; }
inline bool IsSession(Route route) {
  return route == Route::kSession || route == Route::kSessionStatements ||
         route == Route::kSessionBlock;
}

// The first route that means the same as this one to a direct connection.
Route Model(Route route);

v1::Statement StatementOf(const Step& step);

// For a failure's message.
std::string Describe(const Call& call, Route route);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_CALL_H_
