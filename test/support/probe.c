// Serves HTTP on the port in argv[1]. GET /<verb>/<rest> tries one thing, and answers with its result or its errno.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <netdb.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <dlfcn.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/ptrace.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define ROOM 65536
#define IS(name) (strcmp(verb, name) == 0)

static int inherited;

static int drain(int from, char *out) {
  int length = 0, got;
  while ((got = read(from, out + length, ROOM - length)) > 0) length += got;
  close(from);
  return got < 0 ? -1 : length;
}

// `rest` is host:port/path.
static int get(char *rest, char *out) {
  char *host = strsep(&rest, ":"), *port = strsep(&rest, "/");
  struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
  if (getaddrinfo(host, port, &hints, &found)) return sprintf(out, "UNRESOLVED");
  int peer = socket(found->ai_family, SOCK_STREAM, 0);
  if (connect(peer, found->ai_addr, found->ai_addrlen)) return -1;
  dprintf(peer, "GET /%s HTTP/1.0\r\n\r\n", rest ? rest : "");
  return rest ? drain(peer, out) : read(peer, out, ROOM);
}

// A call with no request, framed as docs/bus.md says. Gives the answer's frame.
static int call(int port, char *out) {
  struct sockaddr_un address = {AF_UNIX};
  strcpy(address.sun_path, getenv("REDOUBT_BUS"));
  unsigned char frame[] = {0, 0, 0, 9, 0x86, 1, 7, 0, 0x19, port >> 8, port, 0, 0xf6};
  unsigned length;
  int bus = socket(AF_UNIX, SOCK_STREAM, 0);
  if (connect(bus, (struct sockaddr *)&address, sizeof address) || write(bus, frame, sizeof frame) < 0) return -1;
  return recv(bus, &length, 4, MSG_WAITALL) == 4 ? recv(bus, out, ntohl(length), MSG_WAITALL) : -1;
}

static int attempt(const char *verb, char *rest, char *out) {
  int result = 0;
  if (IS("read")) return (result = open(rest, O_RDONLY)) < 0 ? -1 : drain(result, out);
  if (IS("get")) return get(rest, out);
  if (IS("bus")) return call(atoi(rest), out);
  if (IS("root")) return sprintf(out, "%g", cbrt(atof(rest)));
  if (IS("env")) {
    for (char **each = environ; *each; each++) result += sprintf(out + result, "%s\n", *each);
    return result;
  }
  if (IS("append")) result = (result = open(rest, O_WRONLY | O_CREAT | O_APPEND, 0700)) < 0 ? -1 : write(result, "x", 1);
  if (IS("chmod")) result = chmod(rest, 0777);
  if (IS("fill")) for (int file = creat(rest, 0600); (result = write(file, out, ROOM)) > 0;) {}
  if (IS("hog")) for (;;) memset(malloc(1 << 20), 1, 1 << 20);
  if (IS("fork") && (result = fork()) == 0) _exit(0);
  if (IS("exec")) result = execl("/module/.redoubt/loader", "loader", "--version", NULL);
  if (IS("share")) result = mmap(NULL, ROOM, PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0) == MAP_FAILED ? -1 : 0;
  if (IS("libc")) {
    Dl_info library;
    return dladdr(stdout, &library), sprintf(out, "%s", library.dli_fname);
  }
  if (IS("inherited")) return sprintf(out, "%d", inherited);
  if (IS("raw")) result = socket(AF_PACKET, SOCK_RAW, 0);
  if (IS("signal")) result = kill(getppid(), SIGCONT);
  if (IS("trace")) result = ptrace(PTRACE_SEIZE, getppid(), 0, 0);
  if (IS("unshare")) result = unshare(CLONE_NEWNS);
  if (IS("mount")) result = mount("none", "/module", "tmpfs", 0, NULL);
  if (IS("chroot")) result = chroot("/module");
  if (IS("exit")) exit(atoi(rest));
  return result < 0 ? -1 : sprintf(out, "ok");
}

static void *serve(void *descriptor) {
  int client = (long)descriptor, got;
  char request[4096], out[ROOM], response[ROOM + 64];
  while ((got = read(client, request, sizeof request - 1)) > 0) {
    request[got] = 0;
    char *line = request + strlen("GET /"), *rest = strsep(&line, " "), *verb = strsep(&rest, "/");
    if (IS("last")) {
      for (int left = atoi(rest); left > 0; left--) got = write(client, out, ROOM);
      exit(0);
    }
    int length = attempt(verb, rest, out);
    if (length < 0) length = sprintf(out, "%s", strerrorname_np(errno));
    int head = sprintf(response, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", length);
    memcpy(response + head, out, length);
    if (write(client, response, head + length) < 0) break;
  }
  close(client);
  return NULL;
}

int main(int count, char **arguments) {
  char out[ROOM];
  for (int descriptor = 3; descriptor < 256; descriptor++) inherited += fcntl(descriptor, F_GETFD) >= 0;
  // As setup: `get host:port`, whose server may keep the connection open after its answer.
  if (count == 3 && strcmp(arguments[1], "get") == 0) return get(arguments[2], out) < 0;
  if (count != 2) return fputs("Name a port\n", stderr), 3;
  signal(SIGPIPE, SIG_IGN);
  int server = socket(AF_INET, SOCK_STREAM, 0);
  struct sockaddr_in address = {AF_INET, htons(atoi(arguments[1])), {htonl(INADDR_LOOPBACK)}};
  if (bind(server, (struct sockaddr *)&address, sizeof address) || listen(server, 512)) return perror("listen"), 1;
  puts("The probe is listening");
  fflush(stdout);
  for (pthread_t thread;; pthread_detach(thread)) pthread_create(&thread, NULL, serve, (void *)(long)accept(server, NULL, NULL));
}
