// What each RPC of AdminService does.
#ifndef PGKEEL_SERVER_FRONT_GRPC_ADMIN_ROUTES_H_
#define PGKEEL_SERVER_FRONT_GRPC_ADMIN_ROUTES_H_

#include <vector>

#include "server/front/grpc/routes.h"

namespace pgkeel {

std::vector<Route> AdminRoutes(Dispatcher& dispatcher, RouteParts parts);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_ADMIN_ROUTES_H_
