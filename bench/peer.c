/* The C peer: a stateless Longshot v1 client on blocking OpenSSL and libsecp256k1.
 *
 * bench/c_peer.py builds it, opens its socket, and hands it the libsecp256k1 that every other
 * contender uses, and the Keccak of pycryptodome. No Python runs after `serve` is entered. */
#include <openssl/evp.h>
#include <openssl/rand.h>
#include <openssl/ssl.h>
#include <stdint.h>
#include <string.h>
#include <time.h>

typedef struct {
    const void *context;
    int (*sign)(const void *, void *, const uint8_t *, const uint8_t *, void *, void *);
    int (*serialize)(const void *, uint8_t *, int *, const void *);
    void *sponge;
    int (*reset)(void *);
    int (*absorb)(void *, const uint8_t *, size_t);
    int (*digest)(void *, uint8_t *, size_t, uint8_t);
    const uint8_t *key;
    uint32_t odds;
} Tools;

typedef struct {
    uint64_t market_id, start_at_ms;
    uint8_t kind, direction, index, asset;
    uint32_t seconds;
} Leg;

typedef struct {
    uint8_t id[16];
    uint64_t wager, expires_at_ms;
    uint8_t taker[24], order_type, leg_count, reserved[6];
    Leg legs[8];
    uint8_t padding[8]; /* base64 decodes in threes */
} Rfq;

static const char RFQ_OPENING[] = "{\"type\":\"rfq\",\"data\":\"";
static const char QUOTE_OPENING[] = "{\"type\":\"quote\",\"data\":\"";
static const char SIGNED_PREFIX[] = "\x19" "Ethereum Signed Message:\n32";
enum { RFQ_DIGITS = 342, QUOTE_DIGITS = 130, MASKS = 1024, INBOX = 1 << 17 };

static int send_text(SSL *tls, const uint8_t *text, size_t size) {
    static uint8_t masks[MASKS], frame[1024];
    static size_t used = MASKS;
    size_t at = size < 126 ? 2 : 4;
    if (size > sizeof frame - 8) return 0;
    if (used == MASKS) used = RAND_bytes(masks, MASKS) == 1 ? 0 : used - 4;
    frame[0] = 0x81;
    frame[1] = size < 126 ? 128 + size : 254;
    frame[2] = size >> 8;
    frame[3] = size;
    memcpy(frame + at, masks + used, 4);
    for (size_t n = 0; n < size; n++) frame[at + 4 + n] = text[n] ^ masks[used + n % 4];
    used += 4;
    return SSL_write(tls, frame, at + 4 + size) > 0;
}

static int is_live(const Rfq *rfq) {
    struct timespec now;
    if (rfq->leg_count < 1 || rfq->leg_count > 8) return 0;
    for (int n = 0; n < rfq->leg_count; n++)
        if (rfq->legs[n].direction > 1 || rfq->legs[n].asset > 4) return 0;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000 <= rfq->expires_at_ms;
}

static int answer(SSL *tls, const Tools *tools, const uint8_t *text, size_t size) {
    const size_t opening = sizeof RFQ_OPENING - 1, quote_opening = sizeof QUOTE_OPENING - 1;
    uint8_t digits[RFQ_DIGITS + 2], quote[97] = {0}, digest[32], signature[65], reply[200];
    Rfq rfq;
    int parity;
    if (size != opening + RFQ_DIGITS + 2 || memcmp(text, RFQ_OPENING, opening)) return 1;
    memcpy(digits, text + opening, RFQ_DIGITS);
    memcpy(digits + RFQ_DIGITS, "==", 2);
    if (EVP_DecodeBlock((uint8_t *)&rfq, digits, sizeof digits) < 0 || !is_live(&rfq)) return 1;

    memcpy(quote, rfq.id, 16);
    memcpy(quote + 16, &tools->odds, 4);
    memcpy(quote + 20, &rfq.wager, 8);
    tools->reset(tools->sponge);
    tools->absorb(tools->sponge, (const uint8_t *)SIGNED_PREFIX, sizeof SIGNED_PREFIX - 1);
    tools->absorb(tools->sponge, quote, 32);
    tools->digest(tools->sponge, digest, 32, 0x01);
    if (!tools->sign(tools->context, signature, digest, tools->key, NULL, NULL)) return 0;
    tools->serialize(tools->context, quote + 32, &parity, signature);
    quote[96] = 27 + parity;

    memcpy(reply, QUOTE_OPENING, quote_opening);
    EVP_EncodeBlock(reply + quote_opening, quote, sizeof quote);
    memcpy(reply + quote_opening + QUOTE_DIGITS, "\"}", 2);
    return send_text(tls, reply, quote_opening + QUOTE_DIGITS + 2);
}

/* Returns when the connection ends. `login` ends with a null pointer. */
void serve(int socket, const char *ca_file, const char *upgrade, const char **login,
           const Tools *tools) {
    static uint8_t inbox[INBOX];
    SSL_CTX *context = SSL_CTX_new(TLS_client_method());
    SSL_CTX_load_verify_locations(context, ca_file, NULL);
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    SSL_CTX_set_read_ahead(context, 1); /* one system call for a record, and not two */
    SSL *tls = SSL_new(context);
    SSL_set_fd(tls, socket);
    if (SSL_connect(tls) != 1 || SSL_write(tls, upgrade, strlen(upgrade)) <= 0) return;
    if (SSL_read(tls, inbox, INBOX) <= 0) return;
    for (; *login; login++)
        if (!send_text(tls, (const uint8_t *)*login, strlen(*login))) return;

    size_t held = 0;
    for (int got; (got = SSL_read(tls, inbox + held, INBOX - held)) > 0;) {
        size_t at = 0, end = held + got;
        while (end - at >= 4) {
            size_t size = inbox[at + 1] & 127, start = at + 2;
            if (size == 126) size = inbox[at + 2] << 8 | inbox[at + 3], start += 2;
            if (start + size > end) break;
            if (inbox[at] == 0x81 && !answer(tls, tools, inbox + start, size)) return;
            at = start + size;
        }
        memmove(inbox, inbox + at, held = end - at);
    }
}
