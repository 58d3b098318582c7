// A small PLC on node-opcua: one first-order loop and the handshake, behind Siemens-style ids.
// Usage: node plc.js PORT PKI_FOLDER, with the password in PLC_PASSWORD.
const ua = require("node-opcua");
const [port, pki] = process.argv.slice(2);

const tags = { PV: 50, Command: 25, Applied: 25, Request: 0, Heartbeat: 0, State: 0, PlcHeartbeat: 0 };
const last = { Request: 0, Heartbeat: 0 };

function scan(seconds) {
  tags.PlcHeartbeat = (tags.PlcHeartbeat + 1) % 32768;
  if (!tags.Request) tags.State = 0;
  else if (!last.Request) tags.State = 1;
  else if (tags.State === 1 && tags.Heartbeat !== last.Heartbeat) tags.Applied = tags.Command;
  Object.assign(last, { Request: tags.Request, Heartbeat: tags.Heartbeat });
  tags.PV += (2 * tags.Applied - tags.PV) * seconds;
}

async function main() {
  const manager = (name) => new ua.OPCUACertificateManager({ rootFolder: `${pki}/${name}`, automaticallyAcceptUnknownCertificate: true });
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: manager("server"),
    userCertificateManager: manager("users"),
    securityModes: [ua.MessageSecurityMode.Sign, ua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map((name) => ua.SecurityPolicy[name]),
    allowAnonymous: false,
    userManager: { isValidUser: (name, password) => name === "loopwright" && password === process.env.PLC_PASSWORD },
    serverCapabilities: { maxSessions: 5, operationLimits: { maxNodesPerRead: 5, maxNodesPerWrite: 5 } },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("http://example.org/plc");
  const block = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "DB1" });
  for (const name of Object.keys(tags)) {
    const dataType = ["PV", "Command", "Applied"].includes(name) ? "Float" : "Int16";
    const writable = ["Command", "Request", "Heartbeat"].includes(name);
    const get = () => new ua.Variant({ dataType, value: tags[name] });
    const set = (variant) => ((tags[name] = variant.value), ua.StatusCodes.Good);
    const node = namespace.addVariable({
      componentOf: block, browseName: name, nodeId: `s="DB1"."${name}"`, dataType, minimumSamplingInterval: 10,
      accessLevel: writable ? 3 : 1, userAccessLevel: writable ? 3 : 1, value: writable ? { get, set } : { get },
    });
    const write = node.writeAttribute.bind(node);
    node.writeAttribute = (context, item, done) =>
      item.value.sourceTimestamp || item.value.serverTimestamp ? done(null, ua.StatusCodes.BadWriteNotSupported) : write(context, item, done);
  }
  await server.start();
  setInterval(() => scan(0.02), 20);
  console.log(`listening with ${server.certificateFile}`);
}

main();
