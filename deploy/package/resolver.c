/* A static glibc loads the modules that /etc/nsswitch.conf names, such as myhostname or resolve, and crashes
   if they were built for another glibc. So this keeps it to the two sources that it has built in. */

#include <nss.h>

__attribute__((constructor)) static void use_built_in_sources(void) {
    __nss_configure_lookup("hosts", "files dns");
}
