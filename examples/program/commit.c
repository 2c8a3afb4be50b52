// A program that knows nothing of Redoubt: it serves HTTP, and asks Commit-Boost's Signer API for signatures.
// GET /commit/0x<32 bytes in hex> answers with the signer's reply.
#include <arpa/inet.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static char reply[65536];

// Leaves the whole HTTP response in `reply`.
static void ask_signer(const char *method, const char *route, const char *body) {
  char host[16];
  int port, length = 0, got, signer = socket(AF_INET, SOCK_STREAM, 0);
  sscanf(getenv("CB_SIGNER_URL"), "http://%15[^:]:%d", host, &port);
  struct sockaddr_in address = {AF_INET, htons(port), {inet_addr(host)}};
  if (connect(signer, (struct sockaddr *)&address, sizeof address) == 0) {
    dprintf(signer, "%s /signer/v1/%s HTTP/1.0\r\nContent-Type: application/json\r\nContent-Length: %zu\r\n\r\n%s",
            method, route, strlen(body), body);
    while ((got = read(signer, reply + length, sizeof reply - 1 - length)) > 0) length += got;
  }
  reply[length] = 0;
  close(signer);
}

int main(int count, char **arguments) {
  if (count != 2 || !getenv("CB_SIGNER_URL")) return fputs("Usage: CB_SIGNER_URL=… commit PORT\n", stderr), 1;
  signal(SIGPIPE, SIG_IGN);
  ask_signer("GET", "get_pubkeys", "");
  char pubkey[99], *found = strstr(reply, "\"consensus\":");
  if (!found || sscanf(found, "\"consensus\":\"%98[0-9a-fx]", pubkey) != 1) return fputs("No key\n", stderr), 1;

  int server = socket(AF_INET, SOCK_STREAM, 0);
  struct sockaddr_in address = {AF_INET, htons(atoi(arguments[1])), {htonl(INADDR_LOOPBACK)}};
  if (bind(server, (struct sockaddr *)&address, sizeof address) || listen(server, 64)) return perror("listen"), 1;
  for (unsigned long nonce = 0;;) {
    char request[4096] = "", root[67], body[256];
    int client = accept(server, NULL, NULL);
    if (read(client, request, sizeof request - 1) > 0 && sscanf(request, "GET /commit/%66[0-9a-fx]", root) == 1) {
      snprintf(body, sizeof body, "{\"pubkey\":\"%s\",\"object_root\":\"%s\",\"nonce\":%lu}", pubkey, root, nonce++);
      ask_signer("POST", "request_signature/bls", body);
      dprintf(client, "%s", reply);
    } else dprintf(client, "HTTP/1.0 404 Not Found\r\n\r\nTry /commit/0x<32 bytes in hex>\n");
    close(client);
  }
}
