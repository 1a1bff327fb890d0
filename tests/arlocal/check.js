// node check.js KIND FILE...: what the reference libraries make of each file, as JSON.
const fs = require("fs");
const merkle = require("arweave/node/lib/merkle");

const base64url = (bytes) => Buffer.from(bytes).toString("base64url");
const checks = {
  async chunks(bytes) {
    const { data_root, proofs } = await merkle.generateTransactionChunks(bytes);
    return { root: base64url(data_root), proofs: proofs.map(({ offset, proof }) => [offset, base64url(proof)]) };
  },
  async transaction(bytes) {
    const { transactions } = require("arweave").init({ host: "127.0.0.1", port: 1, protocol: "http" });
    return transactions.verify(transactions.fromRaw(JSON.parse(bytes)));
  },
  async item(bytes) {
    const item = new (require("@dha-team/arbundles").DataItem)(bytes);
    return { valid: await item.isValid(), id: item.id, tags: item.tags };
  },
};

const [kind, ...files] = process.argv.slice(2);
Promise.all(files.map((file) => checks[kind](fs.readFileSync(file)))).then((all) => console.log(JSON.stringify(all)));
