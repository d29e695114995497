import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.math.BigDecimal;
import java.time.Instant;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import org.apache.kafka.connect.data.*;
import org.apache.kafka.connect.json.JsonConverter;

/** For each line "TYPE, tab, NAME, tab, VALUE", prints what Kafka Connect writes for a row whose field x holds that. */
public class ConnectWriter {
    public static void main(String[] arguments) throws Exception {
        JsonConverter packed = converter("BASE64"), numeric = converter("NUMERIC");
        for (String line : new BufferedReader(new InputStreamReader(System.in)).lines().toList()) {
            String[] parts = line.split("\t");
            SchemaAndValue x = typed(parts[0], parts[1].isEmpty() ? null : parts[1], parts[2]);
            Schema schema = SchemaBuilder.struct().field("x", x.schema()).field("when", Schema.STRING_SCHEMA)
                .field("who", Schema.STRING_SCHEMA).field("sum", Schema.INT32_SCHEMA).build();
            Struct row = new Struct(schema).put("x", x.value()).put("when", "2026-01-02T12:00:00Z")
                .put("who", "ann").put("sum", 5);
            JsonConverter converter = parts[0].equals("numeric") ? numeric : packed;
            System.out.println(new String(converter.fromConnectData("orders", schema, row)));
        }
    }

    static JsonConverter converter(String decimals) {
        JsonConverter converter = new JsonConverter();
        converter.configure(Map.of("decimal.format", decimals), false);
        return converter;
    }

    static SchemaAndValue typed(String type, String name, String text) {
        return switch (type) {
            case "int8" -> of(SchemaBuilder.int8().name(name), Byte.valueOf(text));
            case "int16" -> of(SchemaBuilder.int16().name(name), Short.valueOf(text));
            case "int32" -> of(SchemaBuilder.int32().name(name), Integer.valueOf(text));
            case "int64" -> of(SchemaBuilder.int64().name(name), Long.valueOf(text));
            case "float" -> of(SchemaBuilder.float32(), Float.valueOf(text));
            case "double" -> of(SchemaBuilder.float64(), Double.valueOf(text));
            case "boolean" -> of(SchemaBuilder.bool(), Boolean.valueOf(text));
            case "string" -> of(SchemaBuilder.string().name(name), text);
            case "bytes" -> of(SchemaBuilder.bytes().name(name), HexFormat.of().parseHex(text));
            case "decimal", "numeric" -> of(Decimal.builder(new BigDecimal(text).scale()), new BigDecimal(text));
            case "date" -> of(Date.builder(), java.util.Date.from(Instant.parse(text + "T00:00:00Z")));
            case "time" -> of(Time.builder(), java.util.Date.from(Instant.parse("1970-01-01T" + text + "Z")));
            case "timestamp" -> of(Timestamp.builder(), java.util.Date.from(Instant.parse(text)));
            case "array" -> of(SchemaBuilder.array(Schema.STRING_SCHEMA), List.of(text));
            case "map" -> of(SchemaBuilder.map(Schema.STRING_SCHEMA, Schema.STRING_SCHEMA), Map.of("k", text));
            case "struct" -> {
                Schema schema = SchemaBuilder.struct().field("k", Schema.STRING_SCHEMA).build();
                yield new SchemaAndValue(schema, new Struct(schema).put("k", text));
            }
            case "variable" -> {
                Schema schema = SchemaBuilder.struct().name(name).field("scale", Schema.INT32_SCHEMA)
                    .field("value", Schema.BYTES_SCHEMA).build();
                BigDecimal number = new BigDecimal(text);
                yield new SchemaAndValue(schema, new Struct(schema).put("scale", number.scale())
                    .put("value", number.unscaledValue().toByteArray()));
            }
            default -> throw new IllegalArgumentException(type);
        };
    }

    static SchemaAndValue of(SchemaBuilder builder, Object value) {
        return new SchemaAndValue(builder.build(), value);
    }
}
