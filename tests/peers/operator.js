// An operator on node-opcua. Prints what it saw as one line of JSON.
// Usage: node operator.js ENDPOINT PKI_FOLDER USER, with the password in STATION_PASSWORD.
const ua = require("node-opcua");
const [endpoint, pki, userName] = process.argv.slice(2);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function connect() {
  const client = ua.OPCUAClient.create({
    securityMode: ua.MessageSecurityMode.SignAndEncrypt,
    securityPolicy: ua.SecurityPolicy.Basic256Sha256,
    clientCertificateManager: new ua.OPCUACertificateManager({ rootFolder: pki, automaticallyAcceptUnknownCertificate: true }),
    endpointMustExist: false,
    connectionStrategy: { maxRetry: 0 },
  });
  await client.connect(endpoint);
  for (;;) {
    try {
      return await client.createSession({ type: ua.UserTokenType.UserName, userName, password: process.env.STATION_PASSWORD });
    } catch (error) {
      if (!/BadCertificateUntrusted/.test(error.message)) throw error;
      console.log("waiting to be trusted");
      await pause(300);
    }
  }
}

async function main() {
  const session = await connect();
  const namespace = (await session.readNamespaceArray()).indexOf("urn:loopwright");
  const id = (name) => `ns=${namespace};s=U.${name}`;
  const children = async (nodeId) => (await session.browse(nodeId)).references.map((link) => link.browseName.name);
  const write = async (name, dataType, value) =>
    (await session.write({ nodeId: id(name), attributeId: ua.AttributeIds.Value, value: { value: { dataType, value } } })).name;
  const seen = { objects: await children("ObjectsFolder"), loop: await children(id("y")) };

  const subscription = await session.createSubscription2({ requestedPublishingInterval: 100, publishingEnabled: true });
  const item = await subscription.monitor({ nodeId: id("y.PV"), attributeId: ua.AttributeIds.Value }, { samplingInterval: 50, queueSize: 10 }, ua.TimestampsToReturn.Both);
  const arrived = new Promise((resolve) => item.on("changed", (data) => Math.abs(data.value.value - 70) < 0.5 && resolve(data.value.value)));
  const fields = ["EventId", "ConditionId", "ConditionName", "ActiveState.Id", "AckedState.Id"];
  const filter = ua.constructEventFilter(fields, ua.ofType("ConditionType"));
  const events = await subscription.monitor({ nodeId: "i=2253", attributeId: ua.AttributeIds.EventNotifier }, { filter, queueSize: 100 }, ua.TimestampsToReturn.Both);
  const alarm = (acknowledged) =>
    new Promise((resolve) =>
      events.on("changed", (variants) => {
        const [eventId, conditionId, name, active, acked] = variants.map((variant) => variant.value);
        if (name === "y.High" && active && acked === acknowledged) resolve({ eventId, conditionId });
      }),
    );
  const raised = alarm(false);
  seen.refused = await write("y.Setpoint", "Double", 1000);
  seen.accepted = await write("y.Setpoint", "Float", 70);
  seen.reached = await arrived;
  await raised;
  const refreshed = alarm(false);
  seen.refresh = (await ua.callConditionRefresh(session, subscription.subscriptionId)).name;
  const { conditionId, eventId } = await refreshed;
  const acknowledged = alarm(true);
  seen.wrongEvent = (await session.acknowledgeCondition(conditionId, Buffer.alloc(16), "")).name;
  seen.acknowledge = (await session.acknowledgeCondition(conditionId, eventId, "seen")).name;
  await acknowledged;
  do {
    const history = await session.readHistoryValue(id("y.Setpoint"), new Date(Date.now() - 3600e3), new Date());
    seen.history = [...new Set(history.historyData.dataValues.map((data) => data.value.value))];
  } while (seen.history.length < 2 && !(await pause(200)));
  console.log(JSON.stringify({ event: "seen", ...seen }));
}

main().then(() => process.exit(0), (error) => (console.log(error), process.exit(1)));
